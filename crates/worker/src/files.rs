//! Symlinks and directories that stay right whatever a task did to them, and whenever the worker is killed.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use flame_config::home::create_private;
use tempfile::TempDir;

pub(crate) fn tree_size(path: &Path) -> u64 {
    let Ok(file) = fs::symlink_metadata(path) else {
        return 0;
    };
    let inside = file
        .is_dir()
        .then(|| fs::read_dir(path).ok())
        .flatten()
        .into_iter()
        .flatten()
        .flatten();
    file.blocks() * 512 + inside.map(|entry| tree_size(&entry.path())).sum::<u64>()
}

/// Removes a directory if it is there, even one in which a task took away its own permissions.
pub(crate) fn remove_tree(path: &Path) {
    fn unlock(path: &Path) {
        if fs::symlink_metadata(path).is_ok_and(|file| file.is_dir()) {
            let _ = fs::set_permissions(path, fs::Permissions::from_mode(0o700));
            for entry in fs::read_dir(path).into_iter().flatten().flatten() {
                unlock(&entry.path());
            }
        }
    }
    if fs::remove_dir_all(path).is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied) {
        unlock(path);
        let _ = fs::remove_dir_all(path);
    }
}

/// Points a symlink at `target` in one step. A real file that is already there stays.
pub(crate) fn symlink(target: &Path, at: &Path) -> Result<()> {
    let is_right = at
        .canonicalize()
        .is_ok_and(|found| target.canonicalize().is_ok_and(|wanted| found == wanted));
    if is_right || (at.exists() && !at.is_symlink()) {
        return Ok(());
    }
    let directory = at.parent().context("a symlink needs a directory")?;
    create_private(directory)?;
    let draft =
        tempfile::Builder::new().make_in(directory, |draft| std::os::unix::fs::symlink(target, draft));
    draft
        .and_then(|draft| Ok(draft.persist(at)?))
        .with_context(|| format!("cannot create {}", at.display()))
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
            // Locked so that nobody takes our directory for abandoned before we have locked it.
            let parent_lock = File::open(parent)?;
            let may_sweep = parent_lock.try_lock().is_ok();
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
            let directory = tempfile::Builder::new()
                .prefix(prefix)
                .permissions(private)
                .tempdir_in(parent)?;
            let lock = File::open(directory.path())?;
            lock.lock()?;
            std::io::Result::Ok(Self {
                directory,
                _lock: lock,
            })
        };
        create().with_context(|| format!("cannot create a directory in {}", parent.display()))
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }
}
