//! How clients find this user's local cluster: a lock that it holds, and a file that describes it.

use std::fs::{self, File, TryLockError};
use std::hash::{DefaultHasher, Hasher};
use std::io::Read;
use std::path::{Path, PathBuf};

use flame_core::Result;
use serde::{Deserialize, Serialize};

use crate::home::{create_private, file_error, write_file};

/// Every SDK reads this, from any release, so fields may be added and never changed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LocalCluster {
    /// 0 while it starts. The addresses of the last run stay, so that the next can take them again.
    pub pid: u32,
    pub endpoint: String,
    pub worker_endpoint: String,
    pub cache_endpoint: String,
    /// The authority to trust, if it uses TLS.
    pub ca_file: Option<PathBuf>,
    pub version: String,
    pub executable: PathBuf,
    pub build: String,
    /// A client started it, so a client may replace it.
    pub on_demand: bool,
}

/// Tells two builds of the executable apart, even of one version. Its first page has the linker's build id.
pub fn build_of(executable: &Path) -> String {
    let mut page = Vec::new();
    let mut hasher = DefaultHasher::new();
    let _ = File::open(executable).and_then(|file| file.take(4096).read_to_end(&mut page));
    hasher.write(&page);
    format!("{:016x}", hasher.finish())
}

/// Where a cluster that a client started writes its own log.
pub fn log_path(home: &Path) -> PathBuf {
    home.join("logs/cluster.log")
}

/// Opens a lock file under `home`. The kernel releases a lock when its holder dies.
pub fn lock_file(home: &Path, name: &str) -> Result<File> {
    create_private(&home.join("run"))?;
    let path = home.join("run").join(name);
    File::options()
        .create(true)
        .append(true)
        .open(&path)
        .map_err(file_error("open", &path))
}

impl LocalCluster {
    const FILE: &str = "run/cluster.json";
    const LOCK: &str = "cluster.lock";

    /// The last cluster that ran here, whether or not it still does.
    pub fn last(home: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(home.join(Self::FILE)).ok()?).ok()
    }

    /// Whether a cluster runs or is starting.
    pub fn is_present(home: &Path) -> bool {
        let lock = File::open(home.join("run").join(Self::LOCK));
        lock.is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    pub fn running(home: &Path) -> Option<Self> {
        let alive = |pid: u32| pid > 0 && Path::new(&format!("/proc/{pid}")).exists();
        Self::last(home).filter(|cluster| alive(cluster.pid) && Self::is_present(home))
    }

    /// Becomes the local cluster for as long as the result is kept. `None` if there is one already.
    pub fn acquire(home: &Path) -> Result<Option<File>> {
        let lock = lock_file(home, Self::LOCK)?;
        // A client that only looks holds the lock for an instant.
        for _ in 0..50 {
            if lock.try_lock().is_ok() {
                Self {
                    pid: 0,
                    ..Self::last(home).unwrap_or_default()
                }
                .publish(home)?;
                return Ok(Some(lock));
            }
            std::thread::sleep(std::time::Duration::from_millis(4));
        }
        Ok(None)
    }

    pub fn publish(&self, home: &Path) -> Result<()> {
        write_file(
            &home.join(Self::FILE),
            &serde_json::to_vec_pretty(self).unwrap_or_default(),
            0o644,
        )
    }
}
