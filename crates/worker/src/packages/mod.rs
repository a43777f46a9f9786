//! Packages on a worker: named by content, installed once, published whole, and pinned while in use.

mod builder;
mod fetch;
mod steps;
mod unpack;

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use flame_core::Isolation;
use flame_wire::lock;
use sha2::{Digest, Sha256};
use tokio::task::spawn_blocking;

pub use self::unpack::{Format, unpack};
use crate::files::{LockedDirectory, remove_tree, tree_size};
use crate::isolation::Isolator;
use crate::peers::Peers;
use crate::process::Program;
use crate::python::{Python, Pythons, note_native_directories};

/// Part of every package's name, so that a change of layout never meets an old directory.
const LAYOUT: &str = "1";
/// Holds the package's size. A shared lock on it is a pin, and its time is the last use.
const PIN: &str = "pin";
const MAX_REMEMBERED: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Installer {
    Binary,
    /// A project with `pyproject.toml`, `setup.py` or `setup.cfg`.
    Python,
    /// A lease app: source files, and perhaps `requirements.txt` and `requirements2.txt`.
    Requirements,
}

impl Installer {
    pub fn parse(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "binary" => Ok(Self::Binary),
            "python" => Ok(Self::Python),
            "requirements" => Ok(Self::Requirements),
            _ => bail!("unknown installer <{name}>: use python or binary"),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Request {
    pub url: String,
    pub installer: Installer,
    pub python: Option<Python>,
    pub tenant: String,
    pub isolation: Isolation,
}

pub(crate) struct Installed {
    pub directory: PathBuf,
    _pin: File,
}

impl Installed {
    pub fn source(&self) -> PathBuf {
        self.directory.join("src")
    }

    pub fn dependencies(&self) -> PathBuf {
        self.directory.join("deps")
    }

    fn pin(directory: &Path) -> Option<Self> {
        let pin = File::open(directory.join(PIN)).ok()?;
        pin.try_lock_shared().ok()?;
        // It may have been evicted between the opening and the lock.
        if fs::metadata(directory.join(PIN)).ok()?.ino() != pin.metadata().ok()?.ino() {
            return None;
        }
        let _ = pin.set_modified(SystemTime::now());
        Some(Self {
            directory: directory.into(),
            _pin: pin,
        })
    }
}

/// Where an application's revision was installed. Its lock lets one instance install while the others wait.
type Memory = Arc<tokio::sync::Mutex<Option<PathBuf>>>;

pub(crate) struct Packages {
    home: PathBuf,
    root: PathBuf,
    quota: u64,
    by_revision: Mutex<HashMap<(u64, Isolation), Memory>>,
    pythons: Arc<Pythons>,
    isolator: Arc<Isolator>,
    peers: Arc<Peers>,
}

impl Packages {
    pub fn new(
        home: &Path,
        quota: u64,
        pythons: Arc<Pythons>,
        isolator: Arc<Isolator>,
        peers: Arc<Peers>,
    ) -> Self {
        Self {
            home: home.into(),
            root: home.join("data/packages"),
            quota,
            by_revision: Mutex::default(),
            pythons,
            isolator,
            peers,
        }
    }

    /// It runs to its end even if the instance that asked is stopped, since the next one needs it too.
    pub async fn install(self: &Arc<Self>, revision: u64, request: Request) -> Result<Installed> {
        let packages = self.clone();
        let install = async move {
            let memory = packages.memory_of((revision, request.isolation));
            let mut known = memory.lock().await;
            if let Some(installed) = known.as_deref().and_then(Installed::pin) {
                return Ok(installed);
            }
            let installed = fetch_and_install(&packages, &request)
                .await
                .with_context(|| format!("package {}", request.url))?;
            *known = Some(installed.directory.clone());
            tokio::spawn(async move {
                if let Err(error) = packages.tidy().await {
                    tracing::warn!("cannot evict packages: {error:#}");
                }
            });
            Ok(installed)
        };
        tokio::spawn(install).await?
    }

    fn memory_of(&self, revision: (u64, Isolation)) -> Memory {
        let mut all = lock(&self.by_revision);
        if all.len() >= MAX_REMEMBERED {
            all.retain(|_, memory| Arc::strong_count(memory) > 1);
        }
        all.entry(revision).or_default().clone()
    }

    /// uv's own cache of downloads has the same quota as the packages.
    async fn tidy(&self) -> Result<()> {
        let root = self.root.clone();
        let quota = self.quota;
        spawn_blocking(move || evict(&root, quota)).await??;
        let uv_cache = self.pythons.uv_cache();
        if spawn_blocking(move || tree_size(&uv_cache)).await? > quota {
            let words = [
                self.pythons.uv().await?,
                "cache".into(),
                "clean".into(),
                "--cache-dir".into(),
                self.pythons.uv_cache(),
            ];
            Program::tool(words, &self.home)
                .run(Duration::from_secs(600))
                .await?;
        }
        Ok(())
    }
}

/// Removes the least recently used packages that nobody has pinned, until the rest fit the quota.
fn evict(root: &Path, quota: u64) -> Result<()> {
    let describe = |entry: fs::DirEntry| {
        let pin = entry.path().join(PIN);
        Some((
            fs::metadata(&pin).ok()?.modified().ok()?,
            fs::read_to_string(&pin).ok()?.parse::<u64>().ok()?,
            entry.path(),
        ))
    };
    let mut packages: Vec<_> = fs::read_dir(root)?.flatten().filter_map(describe).collect();
    packages.sort();
    let mut total: u64 = packages.iter().map(|(_, size, _)| size).sum();
    for (_, size, directory) in packages {
        let pin = File::open(directory.join(PIN));
        if total > quota && pin.as_ref().is_ok_and(|pin| pin.try_lock().is_ok()) {
            let bin = LockedDirectory::within(root, "draft-")?;
            fs::rename(&directory, bin.path().join("evicted"))?;
            let _ = fs::remove_file(directory.with_extension("lock"));
            total -= size;
        }
    }
    Ok(())
}

async fn fetch_and_install(packages: &Packages, request: &Request) -> Result<Installed> {
    let Request {
        url,
        installer,
        python,
        tenant,
        isolation,
    } = request;
    let format = Format::of(url.split(['?', '#']).next().unwrap_or(url))
        .context("its name must end in .tar.gz, .tgz or .zip")?;
    let root = packages.root.clone();
    let draft = spawn_blocking(move || LockedDirectory::within(&root, "draft-")).await??;
    let archive = draft.path().join("archive");
    let building = draft.path().join("package");
    let content = fetch::fetch(&packages.peers, request, archive.clone()).await?;
    let interpreter = python
        .as_ref()
        .map(|python| (&python.executable, &python.version));
    let name = Sha256::digest(format!(
        "{LAYOUT} {content} {installer:?} {interpreter:?} {tenant} {isolation:?}"
    ));
    let directory = packages.root.join(hex::encode(&name[..16]));

    // Other applications with the same content, and other workers on this machine, install one at a time.
    let exclusive = File::create(directory.with_extension("lock"))?;
    while exclusive.try_lock().is_err() {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    if let Some(installed) = Installed::pin(&directory) {
        return Ok(installed);
    }
    let source = building.join("src");
    let dependencies = building.join("deps");
    let target = source.clone();
    spawn_blocking(move || unpack(&archive, format, &target)).await??;
    if let Some(python) = python {
        let builder = builder::Builder {
            pythons: &packages.pythons,
            isolator: &packages.isolator,
            python,
            isolation: *isolation,
            draft: draft.path(),
        };
        for what in steps::python_steps(*installer, &source)? {
            builder.install(&what).await?;
        }
        builder.compile(directory.join("src")).await;
    }
    spawn_blocking(move || {
        note_native_directories(&dependencies)?;
        fs::write(building.join(PIN), tree_size(&building).to_string())?;
        // The pin is taken before the package is visible, so it cannot be evicted at once.
        let installed = Installed::pin(&building).context("cannot pin it")?;
        remove_tree(&directory);
        fs::rename(&building, &directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        remove_tree(&draft.path().join("scratch"));
        drop(draft);
        Ok(Installed {
            directory,
            ..installed
        })
    })
    .await?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eviction_takes_the_oldest_unpinned_until_the_rest_fit() {
        let root = tempfile::tempdir().unwrap();
        let mut pins = Vec::new();
        for (age, name) in ["pinned", "old", "recent", "new"].into_iter().enumerate() {
            let directory = root.path().join(name);
            fs::create_dir(&directory).unwrap();
            fs::write(directory.join(PIN), "10").unwrap();
            if name == "pinned" {
                pins.push(Installed::pin(&directory).unwrap());
            }
            File::open(directory.join(PIN))
                .unwrap()
                .set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(age as u64))
                .unwrap();
        }
        evict(root.path(), 30).unwrap();
        let mut left: Vec<_> = fs::read_dir(root.path())
            .unwrap()
            .map(|entry| entry.unwrap().file_name())
            .collect();
        left.sort();
        assert_eq!(left, ["new", "pinned", "recent"]);
    }
}
