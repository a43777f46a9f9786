//! All that a plan is made from. Planning reaches the machine through nothing else.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use flame_core::{Application, Isolation, SessionInfo};
use flame_wire::shims::ShimOptions;

use crate::packages::Installer;
use crate::peers::Addresses;
use crate::python::Python;

pub(super) type Environment = BTreeMap<OsString, OsString>;

/// What the manager asked for.
#[derive(Default)]
pub(crate) struct Assignment {
    pub application: Application,
    pub session: SessionInfo,
    pub gpus: Vec<u32>,
    pub credential: String,
}

impl Assignment {
    pub(super) fn asks_for_isolation(&self) -> bool {
        self.session.spec.isolation != Isolation::None
    }
}

/// The worker, and the cluster as the worker knows it.
pub(super) struct Worker {
    pub home: PathBuf,
    pub environment: Environment,
    /// As `CUDA_VISIBLE_DEVICES` names them.
    pub gpus: Vec<String>,
    pub endpoints: String,
    pub addresses: Addresses,
    pub ca_file: Option<PathBuf>,
    pub uv_cache: PathBuf,
    /// Only directories that exist go on a search path.
    pub is_directory: fn(&Path) -> bool,
}

/// What was found or installed for the application.
pub(super) struct Software {
    pub shim: ShimOptions,
    pub python: Option<Python>,
    pub package: Option<Package>,
    /// For an isolated instance: the worker's own Python, and the files of both interpreters.
    pub worker_python: Option<Python>,
    pub python_files: Vec<PathBuf>,
}

pub(super) struct Package {
    pub installer: Installer,
    pub directory: PathBuf,
    pub source: PathBuf,
    pub dependencies: PathBuf,
    /// Those among the dependencies that have libraries for the dynamic linker.
    pub native_directories: Vec<PathBuf>,
}
