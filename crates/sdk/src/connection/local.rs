//! This user's local cluster, started when it is needed.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use flame_config::home::{create_private, file_error, find_program, home, variable};
use flame_config::local::{LocalCluster, build_of, lock_file, log_path};
use flame_core::{ErrorCode, Result};
use flame_wire::endpoint::{Address, CLIENT_PORT};
use flame_wire::native::Empty;
use flame_wire::security::{Credentials, TlsFiles};
use flame_wire::surroundings::is_more_restricted;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::time::sleep;

use super::{ConnectOptions, Rpc};

/// Recovering a large store is what takes time.
const START_LIMIT: Duration = Duration::from_secs(60);
const STOP_LIMIT: Duration = Duration::from_secs(30);
const LOOK_AGAIN: Duration = Duration::from_millis(2);

/// The running local cluster, after starting or replacing it if need be.
pub(crate) async fn ensure(options: &ConnectOptions) -> Result<LocalCluster> {
    let home = home();
    let executable = options.executable.clone().or_else(find_executable);
    let is_current = |cluster: &LocalCluster| {
        executable
            .as_deref()
            .is_none_or(|ours| build_of(ours) == cluster.build)
    };
    // A process cannot raise its own priority, and a cluster counts its CPUs once.
    let suits_us = |cluster: &LocalCluster| {
        is_current(cluster) && !(cluster.on_demand && executable.is_some() && is_more_restricted(cluster.pid))
    };
    if let Some(cluster) = LocalCluster::running(&home).filter(suits_us) {
        return Ok(cluster);
    }

    // Racing starters go one at a time, and all but the first find the cluster running.
    let start_lock = lock_file(&home, "start.lock")?;
    let give_up = Instant::now() + START_LIMIT;
    while start_lock.try_lock().is_err()
        || (LocalCluster::is_present(&home) && LocalCluster::running(&home).is_none())
    {
        if Instant::now() > give_up {
            return Err(not_started(&home, "another process is still starting it"));
        }
        sleep(LOOK_AGAIN).await;
    }
    if let Some(cluster) = LocalCluster::running(&home) {
        if suits_us(&cluster) {
            return Ok(cluster);
        }
        if !(cluster.on_demand && is_unused(&cluster).await) {
            if !is_current(&cluster) {
                eprintln!(
                    "flame: the local cluster runs another build ({} from {}); `flame down` lets this one \
                     replace it",
                    cluster.version,
                    cluster.executable.display()
                );
            }
            return Ok(cluster);
        }
        stop().await?;
    }
    let executable = executable.ok_or_else(|| {
        ErrorCode::InvalidConfig.error(
            "no endpoint is configured, and there is no `flame` executable to start a local cluster with; \
             put it on PATH, or set FLAME_ENDPOINT",
        )
    })?;
    start(&home, &executable, options.python.as_deref()).await
}

/// Stops the local cluster, waits until it is gone, and says whether there was one.
pub async fn stop() -> Result<bool> {
    let home = home();
    let Some(cluster) = LocalCluster::running(&home) else {
        return Ok(false);
    };
    let stuck = |why: String| {
        ErrorCode::Internal.error(format!(
            "cannot stop the local cluster (process {}): {why}",
            cluster.pid
        ))
    };
    kill(Pid::from_raw(cluster.pid.cast_signed()), Signal::SIGTERM)
        .map_err(|error| stuck(error.to_string()))?;
    let give_up = Instant::now() + STOP_LIMIT;
    while LocalCluster::is_present(&home)
        && LocalCluster::last(&home).is_some_and(|last| last.pid == cluster.pid)
    {
        if Instant::now() > give_up {
            return Err(stuck(format!("it still runs after {} s", STOP_LIMIT.as_secs())));
        }
        sleep(LOOK_AGAIN).await;
    }
    Ok(true)
}

/// Beside this program, or else on `PATH`.
fn find_executable() -> Option<PathBuf> {
    let beside = std::env::current_exe()
        .ok()
        .and_then(|program| Some(program.parent()?.display().to_string()));
    find_program(
        "flame",
        &format!(
            "{}:{}",
            beside.unwrap_or_default(),
            variable("PATH").unwrap_or_default()
        ),
    )
}

async fn is_unused(cluster: &LocalCluster) -> bool {
    let credentials = Credentials {
        tls: TlsFiles {
            ca_file: cluster.ca_file.clone(),
            ..Default::default()
        },
        ..Default::default()
    };
    let Ok(rpc) =
        Address::parse(&cluster.endpoint, CLIENT_PORT).and_then(|address| Rpc::new(&address, &credentials))
    else {
        return false;
    };
    let status = rpc.engine().describe(Empty {}).await;
    status.is_ok_and(|status| status.get_ref().clients + status.get_ref().open_sessions == 0)
}

async fn start(home: &Path, executable: &Path, python: Option<&Path>) -> Result<LocalCluster> {
    create_private(&home.join("logs"))?;
    let log_path = log_path(home);
    let open_log = || {
        File::options()
            .create(true)
            .append(true)
            .read(true)
            .open(&log_path)
            .map_err(file_error("open", &log_path))
    };
    let mut log = open_log()?;
    log.seek(SeekFrom::End(0))
        .map_err(file_error("read", &log_path))?;

    let mut command = Command::new(executable);
    command
        .args(["up", "--on-demand"])
        .env("FLAME_HOME", home)
        .envs(python.map(|path| ("FLAME_PYTHON", path)));
    // The starter's key may be a tenant's, which must not become the administrator's.
    if flame_config::api_key::stored(home).is_some() {
        command.env_remove("FLAME_API_KEY");
    }
    command
        .current_dir(home)
        .stdin(Stdio::null())
        .stdout(open_log()?)
        .stderr(open_log()?);
    let mut child = command.spawn().map_err(file_error("run", executable))?;
    let give_up = Instant::now() + START_LIMIT;
    let output = || {
        let mut bytes = Vec::new();
        let _ = (&log).take(1 << 16).read_to_end(&mut bytes);
        String::from_utf8_lossy(&bytes).into_owned()
    };
    loop {
        if let Some(cluster) = LocalCluster::running(home) {
            for line in output().lines().filter(|line| line.starts_with("warning: ")) {
                eprintln!("{line}");
            }
            eprintln!(
                "flame: started a local cluster at {} (`flame down` stops it)",
                cluster.endpoint
            );
            std::thread::spawn(move || child.wait());
            return Ok(cluster);
        }
        let has_exited = !matches!(child.try_wait(), Ok(None));
        if (has_exited && !LocalCluster::is_present(home)) || Instant::now() > give_up {
            return Err(not_started(
                home,
                output()
                    .lines()
                    .last()
                    .unwrap_or("it said nothing")
                    .trim_start_matches("error: "),
            ));
        }
        sleep(LOOK_AGAIN).await;
    }
}

fn not_started(home: &Path, why: &str) -> flame_core::Error {
    ErrorCode::InvalidConfig.error(format!(
        "the local cluster did not start: {why} (its log is {})",
        log_path(home).display()
    ))
}
