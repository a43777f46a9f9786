//! Getting acknowledged writes onto the disk.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use flame_wire::lock;

/// Many objects are deleted within this time, and then never need the disk.
const DELAY: Duration = Duration::from_secs(1);
/// Beyond this many paths, flushing the whole file system is cheaper than flushing each.
const MAX_SINGLE_FLUSHES: usize = 64;

pub struct Flusher {
    root: PathBuf,
    dirty: Mutex<BTreeSet<PathBuf>>,
    has_work: Condvar,
}

impl Flusher {
    pub fn start(root: &Path) -> Arc<Self> {
        let flusher = Arc::new(Self {
            root: root.into(),
            dirty: Mutex::default(),
            has_work: Condvar::new(),
        });
        let background = flusher.clone();
        std::thread::spawn(move || {
            loop {
                drop(
                    background
                        .has_work
                        .wait_while(lock(&background.dirty), |dirty| dirty.is_empty())
                        .unwrap_or_else(PoisonError::into_inner),
                );
                std::thread::sleep(DELAY);
                background.flush();
            }
        });
        flusher
    }

    /// A file, and the directories that name it, are to be flushed soon.
    pub fn later(&self, path: &Path) {
        let mut dirty = lock(&self.dirty);
        if dirty.is_empty() {
            self.has_work.notify_one();
        }
        if dirty.len() <= MAX_SINGLE_FLUSHES {
            dirty.extend(self.with_directories(path).map(Path::to_owned));
        }
    }

    pub fn now(&self, path: &Path) -> io::Result<()> {
        for directory in self.with_directories(path) {
            flush_if_there(directory)?;
        }
        Ok(())
    }

    pub fn flush(&self) {
        let dirty = std::mem::take(&mut *lock(&self.dirty));
        let flushed = if dirty.len() > MAX_SINGLE_FLUSHES {
            File::open(&self.root).and_then(|root| Ok(nix::unistd::syncfs(root)?))
        } else {
            dirty.iter().rev().try_for_each(|path| flush_if_there(path))
        };
        if let Err(error) = flushed {
            tracing::error!("cannot flush {}: {error}", self.root.display());
        }
    }

    fn with_directories<'a>(&'a self, path: &'a Path) -> impl Iterator<Item = &'a Path> {
        path.ancestors().take_while(|path| path.starts_with(&self.root))
    }
}

fn flush_if_there(path: &Path) -> io::Result<()> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        opened => opened?.sync_all(),
    }
}
