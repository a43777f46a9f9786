//! The directory that holds all of Flame's state.

use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use flame_core::{Error, ErrorCode, Result};

/// An environment variable, where empty counts as unset.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.trim().is_empty())
}

/// `~/.flame`.
pub fn user_directory() -> PathBuf {
    std::env::home_dir().unwrap_or_else(|| "/".into()).join(".flame")
}

/// `FLAME_HOME`, else `~/.flame`.
pub fn home() -> PathBuf {
    variable("FLAME_HOME")
        .and_then(|path| std::path::absolute(path).ok())
        .unwrap_or_else(user_directory)
}

/// Creates a directory and its parents, for this user only.
pub fn create_private(path: &Path) -> Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .map_err(file_error("create", path))
}

/// Replaces a file in one step, making its directory if need be.
pub fn write_file(path: &Path, content: &[u8], mode: u32) -> Result<()> {
    let draft = path.with_added_extension("new");
    let write = || {
        if let Some(directory) = path.parent() {
            std::fs::create_dir_all(directory)?;
        }
        let _ = std::fs::remove_file(&draft);
        let mut file = std::fs::File::options()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(&draft)?;
        io::Write::write_all(&mut file, content)?;
        std::fs::rename(&draft, path)
    };
    write().map_err(file_error("write", path))
}

/// For this user only.
pub fn write_private(path: &Path, text: &str) -> Result<()> {
    write_file(path, text.as_bytes(), 0o600)
}

/// Turns an I/O error into one that names the file.
pub fn file_error<'a>(verb: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Error + 'a {
    move |error| {
        let code = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorCode::TooLarge,
            _ => ErrorCode::Internal,
        };
        code.error(format!("cannot {verb} {}: {error}", path.display()))
    }
}

/// The first executable file called `name` in a `PATH`-style list.
pub fn find_program(name: &str, search_path: &str) -> Option<PathBuf> {
    let candidates = search_path
        .split(':')
        .filter(|it| !it.is_empty())
        .map(|directory| Path::new(directory).join(name));
    candidates
        .into_iter()
        .find(|path| path.is_file() && nix::unistd::access(path, nix::unistd::AccessFlags::X_OK).is_ok())
}
