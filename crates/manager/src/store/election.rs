//! Opening the store, which on PostgreSQL means waiting to become the leader.

use std::path::Path;
use std::time::Duration;

use flame_config::{ClusterConfig, StoreLocation};
use flame_core::{ErrorCode, Result};
use flame_store::{Candidate, Limits, Store, open_sqlite};

/// Set when a deposed leader restarts itself. Its database worked before, so it is waited for.
pub const DEPOSED_VARIABLE: &str = "FLAME_DEPOSED";
const ASK_EVERY: Duration = Duration::from_millis(200);

/// It blocks.
pub(crate) fn open_store(config: &ClusterConfig) -> Result<Box<dyn Store>> {
    let limits = Limits {
        max_logs: config.max_logs,
    };
    match &config.storage {
        StoreLocation::Memory => open_sqlite(None, limits),
        StoreLocation::Sqlite(path) => {
            if let Some(directory) = path.parent() {
                flame_config::home::create_private(directory)?;
            }
            open_sqlite(Some(path), limits)
        }
        StoreLocation::Postgres { url, ca_file } => {
            wait_for_the_lead(url, ca_file.as_deref())?.into_store(limits)
        }
    }
}

fn wait_for_the_lead(url: &str, ca_file: Option<&Path>) -> Result<Candidate> {
    let mut has_worked = std::env::var_os(DEPOSED_VARIABLE).is_some();
    let mut last_said = String::new();
    let mut say = |text: String| {
        if text != last_said {
            tracing::info!("standing by: {text}");
            last_said = text;
        }
        std::thread::sleep(ASK_EVERY);
    };
    loop {
        let stood = Candidate::connect(url, ca_file).and_then(|mut candidate| {
            has_worked = true;
            while !candidate.try_lead()? {
                say("another manager leads".into());
            }
            Ok(candidate)
        });
        match stood {
            Err(error) if has_worked && error.code == ErrorCode::Unavailable => say(error.message),
            Err(error) => return Err(error),
            Ok(candidate) => {
                tracing::info!("this manager leads");
                return Ok(candidate);
            }
        }
    }
}
