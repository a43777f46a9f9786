//! An installation's directory.

use std::fs;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub const DEFAULT_PREFIX: &str = "/usr/local/flame";
/// Directories that are the system's, however they are named.
const SYSTEM: [&str; 9] = [
    "/bin", "/boot", "/dev", "/etc", "/lib", "/proc", "/sbin", "/sys", "/usr/bin",
];

/// It is written into units and scripts, so it has no character that they would read as their own.
pub fn parse(text: &str) -> Result<PathBuf> {
    let path: PathBuf = Path::new(text).components().collect();
    ensure!(
        path.is_absolute() && path.components().all(|part| part != Component::ParentDir),
        "the prefix must be an absolute path with no `..`, and <{text}> is not"
    );
    ensure!(
        text.chars().all(|c| c.is_alphanumeric() || "/._-+@".contains(c)),
        "the prefix may have only letters, digits and / . _ - + @"
    );
    Ok(path)
}

/// Before anything is deleted under it.
pub fn check_removable(prefix: &Path) -> Result<()> {
    let real = prefix.canonicalize().unwrap_or(prefix.into());
    let is_home = std::env::home_dir().is_some_and(|home| home == real)
        || real.parent().is_some_and(|parent| parent == "/home");
    ensure!(
        !is_home && !SYSTEM.iter().any(|system| real.starts_with(system)),
        "{} is a system directory, and is left alone",
        prefix.display()
    );
    ensure!(
        real.to_string_lossy().contains("flame"),
        "{} does not have `flame` in its path, and is left alone",
        prefix.display()
    );
    Ok(())
}

pub fn is_installed(prefix: &Path) -> bool {
    ["bin", "conf", "data"]
        .iter()
        .any(|name| prefix.join(name).is_dir())
}

/// Symlinks are copied as symlinks. `is_wanted` sees each name.
pub fn copy_tree(from: &Path, to: &Path, is_wanted: &dyn Fn(&std::ffi::OsStr) -> bool) -> Result<()> {
    let copy = || {
        let found = from.symlink_metadata()?;
        if found.is_dir() {
            fs::create_dir_all(to)?;
            fs::set_permissions(to, found.permissions())?;
            for name in fs::read_dir(from)?.map(|entry| entry.map(|entry| entry.file_name())) {
                let name = name?;
                if is_wanted(&name) {
                    copy_tree(&from.join(&name), &to.join(&name), is_wanted)?;
                }
            }
        } else if found.is_symlink() {
            std::os::unix::fs::symlink(from.read_link()?, to)?;
        } else if found.is_file() {
            fs::copy(from, to)?;
        }
        anyhow::Ok(())
    };
    copy().with_context(|| format!("cannot copy {}", from.display()))
}

pub fn remove(path: &Path) -> Result<()> {
    let removed = match path.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    };
    removed.with_context(|| format!("cannot remove {}", path.display()))
}

/// In one step, so that a running service keeps its old file.
pub fn put_program(from: &Path, to: &Path) -> Result<()> {
    let bytes = fs::read(from).with_context(|| format!("cannot read {}", from.display()))?;
    Ok(flame_config::home::write_file(to, &bytes, 0o755)?)
}
