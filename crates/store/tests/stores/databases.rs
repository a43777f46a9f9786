//! Somewhere to open a store more than once, of each kind.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use flame_core::{ErrorCode, Result};
use flame_store::{Candidate, Limits, Store, open_sqlite};

pub const LIMITS: Limits = Limits { max_logs: 1000 };

pub enum Database {
    Sqlite(tempfile::TempDir),
    Postgres(String),
}

/// It stops when its input ends, which is when this process does.
fn server() -> &'static str {
    static SERVER: OnceLock<(Child, String)> = OnceLock::new();
    let start = || {
        let mut command = Command::new("python3");
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/postgres.py"));
        #[allow(clippy::zombie_processes, reason = "it outlives the tests by design")]
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let url = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .next()
            .expect("PostgreSQL did not start")
            .unwrap();
        (child, url)
    };
    &SERVER.get_or_init(start).1
}

/// Runs a script on a connection of its own.
pub fn run(url: &str, script: &str) {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(async {
            let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await.unwrap();
            tokio::spawn(connection);
            client.batch_execute(script).await.unwrap();
        });
}

impl Database {
    pub fn sqlite() -> Self {
        Self::Sqlite(tempfile::tempdir().unwrap())
    }

    pub fn postgres_url() -> String {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("store_{}", COUNT.fetch_add(1, Relaxed));
        run(server(), &format!("CREATE DATABASE {name}"));
        format!("{}/{name}", server().rsplit_once('/').unwrap().0)
    }

    pub fn postgres() -> Self {
        Self::Postgres(Self::postgres_url())
    }

    pub fn open(&self) -> Result<Box<dyn Store>> {
        let url = match self {
            Self::Sqlite(directory) => return open_sqlite(Some(&directory.path().join("flame.db")), LIMITS),
            Self::Postgres(url) => url,
        };
        // The server frees a closed connection's lock a moment later.
        let mut candidate = Candidate::connect(url, None)?;
        for _ in 0..3000 {
            if candidate.try_lead()? {
                return candidate.into_store(LIMITS);
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        Err(ErrorCode::Unavailable.error("another manager leads"))
    }
}
