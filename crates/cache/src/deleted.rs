//! The last version of each deleted key. A key that is used again carries on from there, so a client
//! that still holds the old object is never told that it is current.
//!
//! The file has one line of JSON per key, `["app/session/object", version]`. Its name holds its format.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use flame_core::{ErrorCode, Result};
use hashlink::LinkedHashMap;

/// Keys remembered; the earliest deleted are forgotten first.
const MAX_KEYS: usize = 100_000;

pub struct Deleted {
    pub path: PathBuf,
    versions: LinkedHashMap<String, u64>,
    lines: usize,
}

impl Deleted {
    pub fn open(directory: &Path) -> Result<Self> {
        let names = fs::read_dir(directory)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.file_name());
        let formats = names.filter_map(|name| {
            name.to_str()?
                .strip_prefix("deleted-v")?
                .strip_suffix(".jsonl")?
                .parse::<u32>()
                .ok()
        });
        if let Some(format @ 2..) = formats.max() {
            return Err(ErrorCode::InvalidState.error(format!(
                "the list of deleted objects in {} has format {format}, and this Flame reads up to 1; \
                 upgrade Flame",
                directory.display()
            )));
        }
        let mut deleted = Self {
            path: directory.join("deleted-v1.jsonl"),
            versions: LinkedHashMap::new(),
            lines: 0,
        };
        for line in fs::read(&deleted.path)
            .unwrap_or_default()
            .split(|byte| *byte == b'\n')
        {
            // A line that a crash cut short belongs to a delete that never happened.
            if let Ok((key, version)) = serde_json::from_slice(line) {
                deleted.remember(key, version);
            }
        }
        Ok(deleted)
    }

    pub fn last_version(&self, key: &str) -> u64 {
        self.versions.get(key).copied().unwrap_or(0)
    }

    pub fn add(&mut self, key: String, version: u64) -> io::Result<()> {
        let added = lines([(&key, &version)].into_iter());
        self.remember(key, version);
        if self.lines <= 2 * MAX_KEYS {
            return File::options()
                .create(true)
                .append(true)
                .open(&self.path)?
                .write_all(added.as_bytes());
        }
        self.lines = self.versions.len();
        let draft = self.path.with_extension("new");
        fs::write(&draft, lines(self.versions.iter()))?;
        fs::rename(draft, &self.path)
    }

    fn remember(&mut self, key: String, version: u64) {
        self.lines += 1;
        self.versions.insert(key, version);
        if self.versions.len() > MAX_KEYS {
            self.versions.pop_front();
        }
    }
}

/// Each line starts with its own line break, so it stands apart from a torn one before it.
fn lines<'a>(keys: impl Iterator<Item = (&'a String, &'a u64)>) -> String {
    keys.map(|entry| format!("\n{}", serde_json::json!(entry)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_list_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("deleted-v2.jsonl"), "").unwrap();
        assert!(
            Deleted::open(directory.path())
                .err()
                .unwrap()
                .message
                .contains("has format 2")
        );
    }
}
