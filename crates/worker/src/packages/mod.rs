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
use crate::host::{Host, LockedDirectory};
use crate::process::Program;
use crate::python::{Python, note_native_directories};
use crate::tree::{remove_tree, tree_size};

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
        (fs::metadata(directory.join(PIN)).ok()?.ino() == pin.metadata().ok()?.ino()).then_some(())?;
        let _ = pin.set_modified(SystemTime::now());
        Some(Self { directory: directory.into(), _pin: pin })
    }
}

/// Where an application's revision was installed. Its lock lets one instance install while the others wait.
type Memory = Arc<tokio::sync::Mutex<Option<PathBuf>>>;

pub(crate) struct Packages {
    root: PathBuf,
    quota: u64,
    by_revision: Mutex<HashMap<(u64, Isolation), Memory>>,
}

impl Packages {
    pub fn new(root: PathBuf, quota: u64) -> Self {
        Self { root, quota, by_revision: Mutex::default() }
    }

    fn memory_of(&self, revision: (u64, Isolation)) -> Memory {
        let mut all = lock(&self.by_revision);
        if all.len() >= MAX_REMEMBERED {
            all.retain(|_, memory| Arc::strong_count(memory) > 1);
        }
        all.entry(revision).or_default().clone()
    }

    /// Removes the least recently used packages that nobody has pinned, until the rest fit the quota.
    fn evict(&self) -> Result<()> {
        let describe = |entry: fs::DirEntry| {
            let pin = entry.path().join(PIN);
            Some((
                fs::metadata(&pin).ok()?.modified().ok()?,
                fs::read_to_string(&pin).ok()?.parse::<u64>().ok()?,
                entry.path(),
            ))
        };
        let mut packages: Vec<_> = fs::read_dir(&self.root)?.flatten().filter_map(describe).collect();
        packages.sort();
        let mut total: u64 = packages.iter().map(|(_, size, _)| size).sum();
        for (_, size, directory) in packages {
            let pin = File::open(directory.join(PIN));
            if total > self.quota && pin.as_ref().is_ok_and(|pin| pin.try_lock().is_ok()) {
                let bin = LockedDirectory::within(&self.root, "draft-")?;
                fs::rename(&directory, bin.path().join("evicted"))?;
                let _ = fs::remove_file(directory.with_extension("lock"));
                total -= size;
            }
        }
        Ok(())
    }
}

/// It runs to its end even if the instance that asked is stopped, since the next one needs it too.
pub(crate) async fn install(host: &Arc<Host>, revision: u64, request: Request) -> Result<Installed> {
    let host = host.clone();
    let install = async move {
        let memory = host.packages.memory_of((revision, request.isolation));
        let mut known = memory.lock().await;
        if let Some(installed) = known.as_deref().and_then(Installed::pin) {
            return Ok(installed);
        }
        let installed =
            fetch_and_install(&host, &request).await.with_context(|| format!("package {}", request.url))?;
        *known = Some(installed.directory.clone());
        tokio::spawn(async move {
            tidy(host).await.inspect_err(|error| tracing::warn!("cannot evict packages: {error:#}"))
        });
        Ok(installed)
    };
    tokio::spawn(install).await?
}

/// uv's own cache of downloads has the same quota as the packages.
async fn tidy(host: Arc<Host>) -> Result<()> {
    let shared = host.clone();
    if spawn_blocking(move || shared.packages.evict().map(|()| tree_size(&shared.pythons.uv_cache())))
        .await??
        > host.packages.quota
    {
        let words = [
            host.pythons.uv().await?,
            "cache".into(),
            "clean".into(),
            "--cache-dir".into(),
            host.pythons.uv_cache(),
        ];
        Program::tool(words, &host.home).run(Duration::from_secs(600)).await?;
    }
    Ok(())
}

async fn fetch_and_install(host: &Host, request: &Request) -> Result<Installed> {
    let Request { url, installer, python, tenant, isolation } = request;
    let format = Format::of(url.split(['?', '#']).next().unwrap_or(url))
        .context("its name must end in .tar.gz, .tgz or .zip")?;
    let root = host.packages.root.clone();
    let draft = spawn_blocking(move || LockedDirectory::within(&root, "draft-")).await??;
    let (archive, building) = (draft.path().join("archive"), draft.path().join("package"));
    let content = fetch::fetch(host, request, archive.clone()).await?;
    let interpreter = python.as_ref().map(|python| (&python.executable, &python.version));
    let name =
        Sha256::digest(format!("{LAYOUT} {content} {installer:?} {interpreter:?} {tenant} {isolation:?}"));
    let directory = host.packages.root.join(hex::encode(&name[..16]));

    // Other applications with the same content, and other workers on this machine, take turns.
    let turn = File::create(directory.with_extension("lock"))?;
    while turn.try_lock().is_err() {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    if let Some(installed) = Installed::pin(&directory) {
        return Ok(installed);
    }
    let (source, dependencies) = (building.join("src"), building.join("deps"));
    let target = source.clone();
    spawn_blocking(move || unpack(&archive, format, &target)).await??;
    if let Some(python) = python {
        let builder = builder::Builder { host, python, isolation: *isolation, draft: draft.path() };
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
        Ok(Installed { directory, ..installed })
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
            pins.extend((name == "pinned").then(|| Installed::pin(&directory).unwrap()));
            File::open(directory.join(PIN))
                .unwrap()
                .set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(age as u64))
                .unwrap();
        }
        Packages::new(root.path().into(), 30).evict().unwrap();
        let mut left: Vec<_> =
            fs::read_dir(root.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        left.sort();
        assert_eq!(left, ["new", "pinned", "recent"]);
    }
}
