//! What all of a worker's instances share.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use flame_wire::config::{ClusterConfig, Storage, StoreLocation};
use flame_wire::endpoint::Address;
use flame_wire::home::{create_private, variable};
use flame_wire::lock;
use tempfile::TempDir;

use crate::WorkerOptions;
use crate::isolation::{Cgroups, settings_of_its_own};
use crate::packages::Packages;
use crate::process::Templates;
use crate::python::Pythons;
use crate::spares::Spares;

/// A socket's path holds 107 bytes, and an instance's socket takes 42 of them.
const MAX_SOCKET_DIRECTORY: usize = 65;
/// Programs make sockets under `TMPDIR`, such as Chromium's of 46 bytes. This leaves them about 60.
const MAX_SCRATCH_PARENT: usize = 40;

/// The names under which applications run this executable, from `$FLAME_HOME/bin`.
pub const OWN_PROGRAMS: [&str; 4] =
    ["flmping-service", "flmexec-service", "flame-map-service", flame_wire::shims::SHIM_PROGRAM];

#[derive(Clone)]
pub(crate) struct Peers {
    /// The clients' address of the manager that the worker last attached to.
    pub manager: Address,
    pub cache: Option<Address>,
}

pub(crate) struct Host {
    pub home: PathBuf,
    pub config: ClusterConfig,
    pub executable: PathBuf,
    /// Every manager, as clients take them.
    pub endpoints: String,
    peers: Mutex<Peers>,
    /// What no sandbox may see, wherever it lies.
    pub private_paths: Vec<PathBuf>,
    pub cgroups: Cgroups,
    pub spares: Spares,
    /// Empty on a node that has none.
    pub gpus: Vec<String>,
    pub work: LockedDirectory,
    pub sockets: PathBuf,
    pub packages: Packages,
    pub pythons: Pythons,
    pub templates: Templates,
    /// For sockets and temporary directories, where the path of `work` is too long.
    short: Option<LockedDirectory>,
    scratch_count: AtomicU64,
}

impl Host {
    pub fn new(options: &WorkerOptions) -> Result<Self> {
        let home = options.config.home.clone();
        let executable = std::env::current_exe().context("cannot find this executable")?;
        for name in OWN_PROGRAMS {
            link(&executable, &home.join("bin").join(name))?;
        }
        let work = LockedDirectory::within(&home.join("work"), "worker-")?;
        for (name, text) in settings_of_its_own() {
            fs::write(work.path().join(name), text)?;
        }
        let is_short = work.path().as_os_str().len() <= MAX_SCRATCH_PARENT;
        // Where /tmp cannot be written, as in some containers, a long path is better than none.
        let short = if is_short { None } else { LockedDirectory::within("/tmp".as_ref(), "flame-tmp-").ok() };
        let sockets = match variable("FLAME_SOCKET_DIR") {
            Some(directory) => {
                create_private(directory.as_ref()).map(|()| std::path::absolute(directory))??
            }
            None if work.path().as_os_str().len() <= MAX_SOCKET_DIRECTORY => work.path().to_owned(),
            None => {
                let advice =
                    "FLAME_HOME is too long for sockets, and /tmp cannot be written; set FLAME_SOCKET_DIR";
                short.as_ref().context(advice)?.path().to_owned()
            }
        };
        let mut gpus = crate::node::gpu_names();
        gpus.extend((gpus.len() as u64..options.capacity.gpu).map(|index| index.to_string()));
        let managers: Vec<_> = options.managers.iter().map(|(for_clients, _)| for_clients.clone()).collect();
        Ok(Self {
            endpoints: Address::join(&managers),
            peers: Mutex::new(Peers { manager: managers[0].clone(), cache: None }),
            private_paths: private_paths(&options.config),
            config: options.config.clone(),
            executable,
            cgroups: Cgroups::find(),
            spares: Spares::default(),
            gpus,
            work,
            sockets,
            packages: Packages::new(home.join("data/packages"), options.config.max_packages),
            pythons: Pythons::new(&home),
            templates: Templates::default(),
            home,
            short,
            scratch_count: AtomicU64::new(0),
        })
    }

    /// A short path for one instance's temporary directory.
    pub fn new_scratch(&self) -> PathBuf {
        let number = self.scratch_count.fetch_add(1, Ordering::Relaxed);
        self.short.as_ref().unwrap_or(&self.work).path().join(format!("t{number}"))
    }

    pub fn peers(&self) -> Peers {
        lock(&self.peers).clone()
    }

    pub fn set_peers(&self, peers: Peers) {
        *lock(&self.peers) = peers;
    }

    /// The one cache node that untrusted code may use. Were it to name others, it could have the worker dial any host.
    pub fn cache_node(&self) -> flame_core::Result<Address> {
        self.peers()
            .cache
            .ok_or_else(|| flame_core::ErrorCode::InvalidConfig.error("the cluster has no object cache"))
    }
}

fn private_paths(config: &ClusterConfig) -> Vec<PathBuf> {
    let store = if let StoreLocation::Sqlite(file) = &config.storage { file.parent() } else { None };
    let objects = if let Storage::Path(root) = &config.cache.storage { Some(&**root) } else { None };
    let keys = [&config.security.tls.key_file, &config.cache.security.tls.key_file, &config.ca_key_file]
        .map(Option::as_deref);
    // `flmadm certs` writes every key into one directory.
    let beside =
        keys.into_iter().flatten().filter_map(|key| key.parent()?.read_dir().ok()).flatten().flatten();
    let other_keys: Vec<_> = beside
        .map(|entry| entry.path())
        .filter(|path| path.extension().is_some_and(|it| it == "key"))
        .collect();
    let named =
        [Some(&*config.home), config.file.as_deref(), store, objects].into_iter().chain(keys).flatten();
    let all = named.chain(other_keys.iter().map(PathBuf::as_path));
    all.flat_map(|path| [Some(path.into()), path.canonicalize().ok()]).flatten().collect()
}

/// Points a symbolic link at `target` in one step. A real file that is already there stays.
pub(crate) fn link(target: &Path, at: &Path) -> Result<()> {
    let is_right =
        at.canonicalize().is_ok_and(|found| target.canonicalize().is_ok_and(|wanted| found == wanted));
    if is_right || (at.exists() && !at.is_symlink()) {
        return Ok(());
    }
    let directory = at.parent().context("a link needs a directory")?;
    create_private(directory)?;
    let draft =
        tempfile::Builder::new().make_in(directory, |draft| std::os::unix::fs::symlink(target, draft));
    draft.and_then(|draft| Ok(draft.persist(at)?)).with_context(|| format!("cannot create {}", at.display()))
}

/// A temporary directory that is also cleaned up after a kill, by the next process to make one beside it.
pub(crate) struct LockedDirectory {
    directory: TempDir,
    _lock: File,
}

impl LockedDirectory {
    pub fn within(parent: &Path, prefix: &str) -> Result<Self> {
        create_private(parent)?;
        let create = || {
            // Held so that nobody takes our directory for abandoned before we have locked it.
            let turn = File::open(parent)?;
            let may_sweep = turn.try_lock().is_ok();
            if !may_sweep {
                std::thread::sleep(std::time::Duration::from_millis(50));
            }
            for entry in fs::read_dir(parent)?
                .flatten()
                .filter(|it| it.file_name().to_string_lossy().starts_with(prefix))
            {
                if may_sweep && File::open(entry.path()).is_ok_and(|other| other.try_lock().is_ok()) {
                    let _ = fs::remove_dir_all(entry.path());
                }
            }
            let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
            let directory =
                tempfile::Builder::new().prefix(prefix).permissions(private).tempdir_in(parent)?;
            let lock = File::open(directory.path())?;
            lock.lock()?;
            std::io::Result::Ok(Self { directory, _lock: lock })
        };
        create().with_context(|| format!("cannot create a directory in {}", parent.display()))
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }
}
