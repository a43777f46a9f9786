//! `scale ENDPOINT MANAGER_PID WORKERS SESSIONS TASKS` prints the manager's CPU nanoseconds for each task.
//!
//! Each session has one instance. The count starts once every session has run a first task on it.

mod worker;

use flame_sdk::{Bytes, Client, Session, SessionSpec};
use flame_wire::endpoint::{Address, CLIENT_PORT};
use futures_util::{StreamExt, TryStreamExt, stream};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Sessions that have tasks in flight at any moment.
const AT_ONCE: usize = 1000;

fn cpu_nanos(pid: &str) -> Result<u64> {
    let of_thread = |thread: std::fs::DirEntry| {
        std::fs::read_to_string(thread.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<u64>()
            .ok()
    };
    Ok(std::fs::read_dir(format!("/proc/{pid}/task"))?
        .flatten()
        .filter_map(of_thread)
        .sum())
}

async fn run_in_each(sessions: &[Session], tasks: usize) -> Result<()> {
    let run = async |session: &Session| {
        let input = Some(Bytes::from_static(b"echo"));
        let mut results = session.map_bytes(std::iter::repeat_n(input.clone(), tasks));
        while let Some(output) = results.try_next().await? {
            (output == input)
                .then_some(())
                .ok_or("a task gave the wrong output")?;
        }
        Ok(())
    };
    stream::iter(sessions)
        .map(run)
        .buffer_unordered(AT_ONCE)
        .try_collect()
        .await
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let [endpoint, pid, workers, sessions, tasks] = &std::env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: scale ENDPOINT MANAGER_PID WORKERS SESSIONS TASKS".into());
    };
    let workers: usize = workers.parse()?;
    let sessions: usize = sessions.parse()?;
    let tasks: usize = tasks.parse()?;
    getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard))?;
    let manager = Address::parse(endpoint, CLIENT_PORT)?.for_workers();
    stream::iter(0..workers)
        .map(|number| worker::start(&manager, number))
        .buffer_unordered(64)
        .try_collect::<()>()
        .await?;
    let client = Client::connect_to(endpoint).await?;
    let open = |_| {
        client.create_session(SessionSpec {
            max_instances: Some(1),
            ..SessionSpec::new("flmping")
        })
    };
    let sessions: Vec<Session> = stream::iter(0..sessions)
        .map(open)
        .buffer_unordered(64)
        .try_collect()
        .await?;
    run_in_each(&sessions, 1).await?;

    let before = cpu_nanos(pid)?;
    let each = tasks.div_ceil(sessions.len());
    run_in_each(&sessions, each).await?;
    println!(
        "{:.1}",
        (cpu_nanos(pid)? - before) as f64 / (each * sessions.len()) as f64
    );
    Ok(())
}
