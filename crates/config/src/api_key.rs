//! The administrator's key for the HTTP API, kept where only the cluster's user can read it.

use std::path::Path;

use flame_core::Result;

use crate::home::{create_private, variable, write_private};

const FILE: &str = "api-key";

pub fn from_environment() -> Option<String> {
    variable("FLAME_API_KEY").map(|key| key.trim().into())
}

pub fn stored(home: &Path) -> Option<String> {
    flame_wire::text::read_text(&home.join(FILE))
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
        // A service may not be allowed to write there, and whoever gave it the key knows it.
        write_private(&home.join(FILE), &format!("{key}\n"))
            .or_else(|error| from_environment().map(drop).ok_or(error))?;
    }
    Ok(key)
}
