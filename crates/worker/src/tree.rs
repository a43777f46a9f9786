//! Measuring and removing directories that a task may have left in any state.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

pub(crate) fn tree_size(path: &Path) -> u64 {
    let Ok(file) = fs::symlink_metadata(path) else { return 0 };
    let inside = file.is_dir().then(|| fs::read_dir(path).ok()).flatten().into_iter().flatten().flatten();
    file.blocks() * 512 + inside.map(|entry| tree_size(&entry.path())).sum::<u64>()
}

/// Removes a directory if it is there, even one in which a task took away its own permissions.
pub(crate) fn remove_tree(path: &Path) {
    fn unlock(path: &Path) {
        if fs::symlink_metadata(path).is_ok_and(|file| file.is_dir()) {
            let _ = fs::set_permissions(path, fs::Permissions::from_mode(0o700));
            fs::read_dir(path).into_iter().flatten().flatten().for_each(|entry| unlock(&entry.path()));
        }
    }
    if fs::remove_dir_all(path).is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied) {
        unlock(path);
        let _ = fs::remove_dir_all(path);
    }
}
