//! The administrator's key for the HTTP API, kept where only the cluster's user can read it.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use flame_core::Result;

use crate::home::{create_private, file_error, variable};

const FILE: &str = "api-key";

pub fn from_environment() -> Option<String> {
    variable("FLAME_API_KEY").map(|key| key.trim().into())
}

pub fn stored(home: &Path) -> Option<String> {
    crate::config::read_text(&home.join(FILE))
        .ok()
        .map(|text| text.trim().to_owned())
        .filter(|key| !key.is_empty())
}

/// `FLAME_API_KEY`, else the stored key, else a new one. It is then stored, for this user's clients.
pub fn for_server(home: &Path) -> Result<String> {
    let before = stored(home);
    let key = from_environment()
        .or(before.clone())
        .unwrap_or_else(|| format!("flame_{}", uuid::Uuid::new_v4().simple()));
    if before.as_ref() != Some(&key) {
        create_private(home)?;
        let (path, draft) = (home.join(FILE), home.join(FILE).with_extension("new"));
        let write = || {
            let _ = fs::remove_file(&draft);
            File::options()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(&draft)?
                .write_all(format!("{key}\n").as_bytes())?;
            fs::rename(&draft, &path)
        };
        write().map_err(file_error("write", &path))?;
    }
    Ok(key)
}
