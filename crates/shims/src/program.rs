//! The user's program as a child process.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use flame_sdk::MAX_PAYLOAD;
use flame_sdk::service::{SessionContext, TaskContext};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::task::POLL_INTERVAL;

/// How much of stderr is kept, and how much of that a failure quotes.
const KEPT_STDERR: usize = 64 << 10;
pub const QUOTED_STDERR: usize = 4096;
/// A long-lived program gets this long to end by itself.
const LEAVE_LIMIT: Duration = Duration::from_secs(3);

pub struct Program {
    pub words: Vec<OsString>,
    session_id: String,
    common_data: Option<tempfile::NamedTempFile>,
    /// How many more times it may be started as a long-lived process.
    starts_left: usize,
}

impl Program {
    pub fn new(words: &[OsString], is_lease: bool) -> Result<Self> {
        ensure!(!words.is_empty(), "the application has no command");
        Ok(Self {
            words: words.into(),
            session_id: String::new(),
            common_data: None,
            starts_left: if is_lease { 1 } else { usize::MAX },
        })
    }

    pub fn enter(&mut self, session: &SessionContext) -> Result<()> {
        self.session_id = session.session_id.replace('\0', "");
        if let Some(data) = &session.common_data {
            self.common_data
                .insert(tempfile::NamedTempFile::new()?)
                .write_all(data)?;
        }
        Ok(())
    }

    pub fn command(&self) -> Command {
        self.command_of(&self.words)
    }

    pub fn command_of(&self, words: &[OsString]) -> Command {
        let mut command = Command::new(&words[0]);
        command
            .args(&words[1..])
            .env("FLAME_SESSION_ID", &self.session_id);
        command.envs(
            self.common_data
                .iter()
                .map(|file| ("FLAME_COMMON_DATA_FILE", file.path())),
        );
        command
    }

    /// A lease's program has taken its memory with it, so the lease ends too.
    pub fn count_start(&mut self) {
        self.starts_left = self.starts_left.checked_sub(1).unwrap_or_else(|| {
            eprintln!("the lease's program has ended, and is not started again");
            std::process::exit(1)
        });
    }
}

/// Dropping it kills its whole process group.
pub struct Running {
    child: Child,
    name: String,
    is_reaped: bool,
    /// Readable once the process has ended.
    ended: OwnedFd,
    stdin: Option<File>,
    /// Its stdout and stderr, until each ends.
    pipes: [Option<File>; 2],
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
}

fn nonblocking(pipe: impl Into<OwnedFd>) -> io::Result<File> {
    let file = File::from(pipe.into());
    fcntl(&file, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok(file)
}

impl Running {
    pub fn start(mut command: Command, has_input: bool) -> Result<Self> {
        let name = command.get_program().display().to_string();
        command
            .process_group(0)
            .stdin(if has_input { Stdio::piped() } else { Stdio::null() });
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot run {name}"))?;
        // SAFETY: the call takes no pointer.
        let descriptor = nix::errno::Errno::result(unsafe {
            nix::libc::syscall(nix::libc::SYS_pidfd_open, child.id(), 0)
        })?;
        Ok(Self {
            // SAFETY: the kernel has just made this descriptor for us.
            ended: unsafe { OwnedFd::from_raw_fd(descriptor as i32) },
            stdin: child.stdin.take().map(nonblocking).transpose()?,
            pipes: [
                child.stdout.take().map(nonblocking).transpose()?,
                child.stderr.take().map(nonblocking).transpose()?,
            ],
            child,
            name,
            is_reaped: false,
            stdout: Vec::new(),
            stderr: Vec::new(),
        })
    }

    pub fn close_stdin(&mut self) {
        self.stdin = None;
    }

    /// Waits up to `patience` for anything to happen, writes some of `input`, reads what there is, and
    /// says whether the process has ended. Its stderr is also passed on to ours.
    pub fn step(&mut self, input: &mut &[u8], patience: Duration) -> Result<bool> {
        let readable = [self.ended.as_fd()]
            .into_iter()
            .chain(self.pipes.iter().flatten().map(AsFd::as_fd));
        let has_input = !input.is_empty();
        let stdin = if has_input { self.stdin.as_ref() } else { None };
        let writable = stdin.map(|pipe| PollFd::new(pipe.as_fd(), PollFlags::POLLOUT));
        let mut watched: Vec<_> = readable
            .map(|it| PollFd::new(it, PollFlags::POLLIN))
            .chain(writable)
            .collect();
        let _ = poll(&mut watched, PollTimeout::try_from(patience)?);
        let has_ended = watched[0].any() == Some(true);
        let stdin = if has_input { self.stdin.as_mut() } else { None };
        match stdin.map(|pipe| pipe.write(input)) {
            Some(Ok(count)) => *input = &input[count..],
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {}
            // It does not want the rest.
            Some(Err(_)) | None => *input = &[],
        }
        let seen = self.stderr.len();
        for (pipe, buffer) in self.pipes.iter_mut().zip([&mut self.stdout, &mut self.stderr]) {
            const AT_ONCE: u64 = 1 << 20;
            let Some(open) = pipe else { continue };
            let read = open.take(AT_ONCE).read_to_end(buffer);
            let is_at_end = read.is_ok_and(|count| (count as u64) < AT_ONCE);
            if is_at_end {
                *pipe = None;
            }
        }
        let _ = io::stderr().write_all(&self.stderr[seen..]);
        self.stderr.drain(..self.stderr.len().saturating_sub(KEPT_STDERR));
        Ok(has_ended)
    }

    /// Like [`Running::step`], for a task whose output is on stdout.
    pub fn step_for(&mut self, task: &TaskContext<'_>, input: &mut &[u8]) -> Result<bool> {
        let has_ended = self.step(input, POLL_INTERVAL)?;
        ensure!(!task.should_stop(), "{} was stopped", self.name);
        if self.stdout.len() > MAX_PAYLOAD {
            bail!(
                "{} printed more than the limit of {MAX_PAYLOAD} bytes (16 MiB); put large results in the \
                 object cache",
                self.name
            );
        }
        Ok(has_ended)
    }

    /// Feeds it the input and waits for its end. It fails unless the process succeeds.
    pub fn finish(&mut self, task: &TaskContext<'_>, mut input: &[u8]) -> Result<()> {
        while !self.step_for(task, &mut input)? {
            if input.is_empty() {
                self.stdin = None;
            }
        }
        let status = self.kill()?;
        ensure!(status.success(), "{}", self.describe(status));
        Ok(())
    }

    pub fn signal(&self, signal: Signal) {
        let _ = killpg(Pid::from_raw(self.child.id().cast_signed()), signal);
    }

    /// How it ended, with its last words.
    pub fn cause_of_death(&mut self) -> anyhow::Error {
        self.kill()
            .map_or_else(Into::into, |status| anyhow::anyhow!(self.describe(status)))
    }

    pub fn wait_a_little(&mut self) {
        let give_up = std::time::Instant::now() + LEAVE_LIMIT;
        while std::time::Instant::now() < give_up {
            let has_ended = self.step(&mut &[][..], POLL_INTERVAL).unwrap_or(true);
            if has_ended {
                break;
            }
        }
    }

    /// The group is signalled before its leader is reaped, so its id cannot be another's.
    fn kill(&mut self) -> io::Result<ExitStatus> {
        if !self.is_reaped {
            self.is_reaped = true;
            self.signal(Signal::SIGKILL);
        }
        self.child.wait()
    }

    fn describe(&self, status: ExitStatus) -> String {
        let how = match (status.code(), status.signal().map(Signal::try_from)) {
            (Some(code), _) => format!("exited with status {code}"),
            (_, Some(Ok(Signal::SIGKILL))) => {
                "was killed by signal SIGKILL, which often means that memory ran out".into()
            }
            (_, Some(Ok(signal))) => format!("was killed by signal {signal}"),
            _ => format!("ended ({status})"),
        };
        format!("{} {how}{}", self.name, last_words(&self.stderr))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.kill();
    }
}

/// The end of stderr, as a clause to finish a sentence with.
pub fn last_words(stderr: &[u8]) -> String {
    match String::from_utf8_lossy(&stderr[stderr.len().saturating_sub(QUOTED_STDERR)..]).trim_end() {
        "" => String::new(),
        tail => format!("; its stderr ends:\n{tail}"),
    }
}
