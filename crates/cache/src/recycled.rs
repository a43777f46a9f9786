//! Large files that have just been deleted or replaced, kept for a moment to be written over.
//! Filling pages that the kernel already holds takes half the time of getting new ones, and
//! programs tend to store values of one size again and again.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::libc;
use tempfile::{NamedTempFile, TempPath};

use flame_wire::lock;

/// They are outside the quota, so they are few, of limited size and soon gone.
const MAX_FILES: usize = 2;
const SIZES: std::ops::RangeInclusive<u64> = 4 << 20..=1 << 30;
const LIFETIME: Duration = Duration::from_secs(5);
/// Linux's number on every architecture that Rust's `libc` leaves it out for.
const F_SETSIG: libc::c_int = 10;

pub struct Recycled {
    directory: PathBuf,
    files: Arc<Mutex<Vec<(u64, TempPath)>>>,
}

impl Recycled {
    pub fn new(directory: &Path) -> Self {
        Self {
            directory: directory.into(),
            files: Arc::default(),
        }
    }

    /// Gives a file that is about to lose its name another.
    pub fn keep(&self, path: &Path) {
        let Some(size) = fs::metadata(path)
            .ok()
            .map(|file| file.len())
            .filter(|size| SIZES.contains(size))
        else {
            return;
        };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };
        let Ok(hard_link) = tempfile::Builder::new()
            .rand_bytes(24)
            .make_in(&self.directory, |hard_link| fs::hard_link(path, hard_link))
        else {
            return;
        };
        let name = hard_link.path().to_owned();
        let files = self.files.clone();
        let mut kept = lock(&self.files);
        kept.push((size, hard_link.into_temp_path()));
        if kept.len() > MAX_FILES {
            kept.remove(0);
        }
        runtime.spawn(async move {
            tokio::time::sleep(LIFETIME).await;
            tokio::task::spawn_blocking(move || lock(&files).retain(|(_, path)| **path != name));
        });
    }

    /// A file of about this size that has no other name, and that nobody has open or mapped.
    pub fn take(&self, size: u64) -> Option<NamedTempFile> {
        let mut kept = lock(&self.files);
        let (at, file) = kept
            .iter()
            .enumerate()
            .filter(|(_, (has, _))| (size / 2..=size.saturating_mul(2)).contains(has))
            .find_map(|(at, (_, path))| {
                let file = File::options().read(true).write(true).open(path).ok()?;
                (file.metadata().ok()?.nlink() == 1 && is_ours_alone(&file)).then_some((at, file))
            })?;
        Some(NamedTempFile::from_parts(file, kept.remove(at).1))
    }
}

/// The kernel grants a write lease only on a file that no other descriptor or mapping refers to.
fn is_ours_alone(file: &File) -> bool {
    // SAFETY: these calls take a descriptor that we own and plain numbers.
    let control = |command: libc::c_int, value: libc::c_int| unsafe {
        libc::fcntl(file.as_raw_fd(), command, value) == 0
    };
    // Should the lease be broken while we hold it, the default signal would end this process.
    control(F_SETSIG, libc::SIGURG)
        && control(libc::F_SETLEASE, libc::F_WRLCK)
        && control(libc::F_SETLEASE, libc::F_UNLCK)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_file_is_not_reused_while_it_is_named_or_mapped() {
        let directory = tempfile::tempdir().unwrap();
        let recycled = Recycled::new(directory.path());
        let path = directory.path().join("value");
        let size = *SIZES.start();
        File::create(&path).unwrap().set_len(size).unwrap();
        recycled.keep(&path);
        assert!(recycled.take(size).is_none());

        let reader = memmap2::MmapOptions::new()
            .map_raw_read_only(&File::open(&path).unwrap())
            .unwrap();
        fs::remove_file(&path).unwrap();
        assert!(recycled.take(size).is_none());
        drop(reader);
        assert!(recycled.take(3 * size).is_none());
        assert!(recycled.take(size).is_some());
    }
}
