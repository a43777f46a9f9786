//! Starting an instance, in three steps: install what it needs, make a plan, and carry the plan out.

mod directories;
mod inputs;
mod plan;
mod spares;
mod start;
mod variables;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use flame_config::ClusterConfig;
use flame_core::{ApplicationSpec, split_name};
use flame_wire::shims::ShimOptions;

use self::directories::Directories;
pub(crate) use self::inputs::Assignment;
use self::inputs::{Package, Software, Worker};
use self::plan::{Plan, forkable_module};
use self::spares::Spares;
pub(crate) use self::start::{Sockets, Started};
use crate::files::symlink;
use crate::isolation::Isolator;
use crate::node::{OWN_PROGRAMS, gpu_names};
use crate::packages::{Installed, Installer, Packages, Request};
use crate::peers::Peers;
use crate::process::Templates;
use crate::python::{Python, Pythons, native_directories};

/// Starts the instances of one worker.
pub(crate) struct Launcher {
    home: PathBuf,
    ca_file: Option<PathBuf>,
    /// Empty on a node that has none.
    gpus: Vec<String>,
    peers: Arc<Peers>,
    spares: Spares,
    directories: Directories,
    pythons: Arc<Pythons>,
    packages: Arc<Packages>,
    isolator: Arc<Isolator>,
    templates: Templates,
}

/// A plan that is ready to be carried out.
pub(crate) struct Launch {
    plan: Plan,
    /// Keeps the package from being evicted.
    _package: Option<Installed>,
}

impl Launcher {
    pub fn new(config: &ClusterConfig, gpu_count: u64, peers: Arc<Peers>) -> Result<Self> {
        let home = config.home.clone();
        let executable = std::env::current_exe().context("cannot find this executable")?;
        for name in OWN_PROGRAMS {
            symlink(&executable, &home.join("bin").join(name))?;
        }
        let directories = Directories::new(&home)?;
        let isolator = Arc::new(Isolator::new(config, executable, directories.work.path())?);
        let pythons = Arc::new(Pythons::new(&home));
        let packages = Packages::new(
            &home,
            config.max_packages,
            pythons.clone(),
            isolator.clone(),
            peers.clone(),
        );
        let mut gpus = gpu_names();
        gpus.extend((gpus.len() as u64..gpu_count).map(|index| index.to_string()));
        Ok(Self {
            home,
            ca_file: config.security.tls.ca_file.clone(),
            gpus,
            peers,
            spares: Spares::default(),
            directories,
            pythons,
            packages: Arc::new(packages),
            isolator,
            templates: Templates::default(),
        })
    }

    /// Installs what the application needs, and plans the instance's start.
    pub async fn prepare(&self, assignment: &Assignment) -> Result<Launch> {
        let spec = &assignment.application.spec;
        let is_isolated = assignment.asks_for_isolation();
        ensure!(
            !is_isolated || assignment.gpus.is_empty(),
            "an isolated instance cannot have a GPU"
        );
        let installer = spec.installer.as_deref().map(Installer::parse).transpose()?;
        let python = self.python_for(spec, installer, is_isolated).await?;
        let (installed, package) = match installer.zip(spec.url.clone()) {
            Some((installer, url)) => {
                let (installed, package) = self.install(assignment, installer, url, python.clone()).await?;
                (Some(installed), Some(package))
            }
            None => (None, None),
        };

        let mut software = Software {
            shim: ShimOptions::of(spec)?,
            python,
            package,
            worker_python: None,
            python_files: Vec::new(),
        };
        let runs_uv = spec.command.as_deref() == Some("${FLAME_HOME}/bin/uv");
        if runs_uv && forkable_module(spec, &software).is_none() {
            self.pythons.uv().await?;
        }
        if is_isolated {
            if let Ok(own) = self.pythons.with_version(None).await {
                // The sandbox shows uv too, if there is one.
                let _ = self.pythons.uv().await;
                software.worker_python = Some(own);
            }
            let interpreters = software.worker_python.iter().chain(&software.python);
            software.python_files = interpreters.flat_map(Python::files).collect();
        }
        let plan = Plan::new(&self.describe_worker(), assignment, software)?;
        Ok(Launch {
            plan,
            _package: installed,
        })
    }

    async fn python_for(
        &self,
        spec: &ApplicationSpec,
        installer: Option<Installer>,
        is_isolated: bool,
    ) -> Result<Option<Python>> {
        let find = self.pythons.for_application(&spec.environments, is_isolated);
        match (installer, &spec.url) {
            (None, _) | (Some(Installer::Binary), Some(_)) => Ok(None),
            (Some(Installer::Binary), None) => Ok(find.await.ok()),
            (Some(Installer::Python | Installer::Requirements), _) => Ok(Some(find.await?)),
        }
    }

    async fn install(
        &self,
        assignment: &Assignment,
        installer: Installer,
        url: String,
        python: Option<Python>,
    ) -> Result<(Installed, Package)> {
        let Assignment {
            application, session, ..
        } = assignment;
        let (tenant, _) = split_name(&application.name);
        let request = Request {
            url,
            installer,
            python,
            tenant: tenant.into(),
            isolation: session.spec.isolation,
        };
        let installed = self.packages.install(application.revision, request).await?;
        let package = Package {
            installer,
            directory: installed.directory.clone(),
            source: installed.source(),
            dependencies: installed.dependencies(),
            native_directories: Vec::from_iter(native_directories(&installed.dependencies())),
        };
        Ok((installed, package))
    }

    fn describe_worker(&self) -> Worker {
        Worker {
            home: self.home.clone(),
            environment: std::env::vars_os().collect(),
            gpus: self.gpus.clone(),
            endpoints: self.peers.endpoints.clone(),
            addresses: self.peers.addresses(),
            ca_file: self.ca_file.clone(),
            uv_cache: self.pythons.uv_cache(),
            is_directory: Path::is_dir,
        }
    }
}
