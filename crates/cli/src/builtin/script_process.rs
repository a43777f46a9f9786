//! One script's process: feeding it, reading what it prints, and knowing when it has ended.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use flame_sdk::service::TaskContext;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{ChildStderr, ChildStdout, Command};

/// Each byte takes up to four in the JSON result, which must fit a task's output.
const MAX_STDOUT: usize = (flame_sdk::MAX_PAYLOAD - 16) / 4;
/// Of a longer standard error, the end is kept.
const KEPT_STDERR: usize = 1 << 20;
/// After the main process has ended, a child such as `tee` gets this long to pass on its last output.
const LAST_OUTPUT: Duration = Duration::from_millis(100);
const STOP_CHECK: Duration = Duration::from_millis(20);

pub struct Ended {
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
    pub status: ExitStatus,
    pub timed_out: bool,
}

/// Runs the command in `directory` until its main process ends. What that started in the background goes on.
pub async fn run(
    mut command: Command,
    directory: TempDir,
    input: Vec<u8>,
    timeout: Duration,
    task: &TaskContext<'_>,
) -> Result<Ended> {
    command
        .current_dir(directory.path())
        .process_group(0)
        .kill_on_drop(true);
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let program = command.as_std().get_program().display().to_string();
    let mut child = command.spawn().with_context(|| format!("cannot run {program}"))?;
    let group = Pid::from_raw(child.id().context("the script has no process")?.cast_signed());
    let mut stdin = child.stdin.take().context("the script has no standard input")?;
    let mut printed = Printed {
        stdout_pipe: child.stdout.take(),
        stderr_pipe: child.stderr.take(),
        stdout: Vec::new(),
        stderr: Vec::new(),
    };

    let feeding = tokio::spawn(async move { stdin.write_all(&input).await });
    let ended = tokio::select! {
        status = child.wait() => status.map(Some).map_err(Into::into),
        Err(error) = printed.read_to_end() => Err(error),
        () = tokio::time::sleep(timeout) => Ok(None),
        error = stopped(task) => error.map(|()| None),
    };
    feeding.abort();
    let timed_out = matches!(ended, Ok(None));
    if timed_out || ended.is_err() {
        let _ = killpg(group, Signal::SIGKILL);
        let _ = child.start_kill();
    }
    let status = child.wait().await?;
    ended?;
    if let Ok(Err(error)) = tokio::time::timeout(LAST_OUTPUT, printed.read_to_end()).await {
        let _ = killpg(group, Signal::SIGKILL);
        return Err(error);
    }
    let (stdout, stderr) = printed.finish(directory)?;
    Ok(Ended {
        stdout,
        stderr,
        status,
        timed_out,
    })
}

async fn stopped(task: &TaskContext<'_>) -> Result<()> {
    while !task.should_stop() {
        tokio::time::sleep(STOP_CHECK).await;
    }
    bail!("the script was stopped")
}

/// A pipe is `None` once it has ended.
struct Printed {
    stdout_pipe: Option<ChildStdout>,
    stderr_pipe: Option<ChildStderr>,
    stdout: Vec<u8>,
    stderr: Vec<u8>,
}

impl Printed {
    /// It is safe to cancel, and to call again.
    async fn read_to_end(&mut self) -> Result<()> {
        let read_stdout = async {
            while let Some(pipe) = &mut self.stdout_pipe {
                if pipe.read_buf(&mut self.stdout).await? == 0 {
                    self.stdout_pipe = None;
                }
                ensure!(
                    self.stdout.len() <= MAX_STDOUT,
                    "the script printed more than {MAX_STDOUT} bytes; put large results in the object cache"
                );
            }
            Ok(())
        };
        let read_stderr = async {
            while let Some(pipe) = &mut self.stderr_pipe {
                let seen = self.stderr.len();
                if pipe.read_buf(&mut self.stderr).await? == 0 {
                    self.stderr_pipe = None;
                }
                // It also belongs in the session's logs.
                let _ = io::stderr().write_all(&self.stderr[seen..]);
                if self.stderr.len() > 2 * KEPT_STDERR {
                    keep_the_end(&mut self.stderr);
                }
            }
            Ok(())
        };
        tokio::try_join!(read_stdout, read_stderr).map(drop)
    }

    /// A process that still holds a pipe keeps the directory, and what it prints later goes to the logs.
    fn finish(mut self, directory: TempDir) -> io::Result<(Vec<u8>, Vec<u8>)> {
        let directory = std::sync::Arc::new(directory);
        let stdout = self.stdout_pipe.map(ChildStdout::into_owned_fd).transpose()?;
        let stderr = self.stderr_pipe.map(ChildStderr::into_owned_fd).transpose()?;
        for pipe in [stdout, stderr].into_iter().flatten() {
            let directory = directory.clone();
            std::thread::Builder::new().spawn(move || {
                pass_on(pipe);
                drop(directory);
            })?;
        }
        keep_the_end(&mut self.stderr);
        Ok((self.stdout, self.stderr))
    }
}

fn keep_the_end(stderr: &mut Vec<u8>) {
    stderr.drain(..stderr.len().saturating_sub(KEPT_STDERR));
}

fn pass_on(pipe: OwnedFd) {
    let mut pipe = File::from(pipe);
    let mut chunk = [0; 8192];
    // `io::copy` would hold the lock of our standard error for as long as the process lives.
    while let Ok(count @ 1..) = io::Read::read(&mut pipe, &mut chunk) {
        let _ = io::stderr().write_all(&chunk[..count]);
    }
}
