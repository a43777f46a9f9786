//! Processes that leave nothing behind.
//!
//! Each has a supervisor, which is either a small process of its own or the Python template that it was
//! forked from. The worker has a socket to the supervisor and writes single bytes: `I` interrupts,
//! `T` terminates and `K` kills. The end of the socket also kills, which covers the worker's death.
//! Once the process and all its descendants are gone, the supervisor answers with one line:
//! `exit N`, `signal N` or `error TEXT`.

mod output;
pub mod supervisor;
mod template;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::signal::Signal;
use nix::sys::socket::{MsgFlags, send};
use tokio::io::AsyncReadExt;

pub(crate) use output::{Output, Pipes, Readers};

pub(crate) use template::{Templates, is_read_at_start};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Program {
    /// The command, then its arguments.
    pub words: Vec<OsString>,
    pub environment: BTreeMap<OsString, OsString>,
    pub directory: PathBuf,
}

impl Program {
    /// A helper that runs in the worker's own environment.
    pub fn tool<W: Into<OsString>>(
        words: impl IntoIterator<Item = W>,
        directory: impl Into<PathBuf>,
    ) -> Self {
        Self {
            words: words.into_iter().map(Into::into).collect(),
            environment: std::env::vars_os().collect(),
            directory: directory.into(),
        }
    }

    /// Runs it to its end, and fails with the end of its stderr unless it succeeds.
    pub async fn run(&self, limit: Duration) -> Result<()> {
        let (output, pipes) = Pipes::new()?;
        self.finish(Process::spawn(self, pipes)?, output, limit).await
    }

    pub async fn finish(&self, mut process: Process, output: Readers, limit: Duration) -> Result<()> {
        let output = Output::capture(output, None);
        let name = std::path::Path::new(&self.words[0])
            .file_name()
            .unwrap_or_default()
            .display();
        match tokio::time::timeout(limit, process.wait()).await {
            Ok(Ending::Exit(0)) => Ok(()),
            Ok(ending) => bail!("{name} {ending}{}", output.last_words().await),
            Err(_) => bail!("{name} did not finish in {} s", limit.as_secs()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Exit(i32),
    Signal(i32),
    NotStarted(String),
    SupervisorDied,
    TemplateDied(String),
    OutOfMemory(u64),
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exit(code) => write!(f, "exited with status {code}"),
            Self::Signal(number) => match Signal::try_from(*number) {
                Ok(Signal::SIGKILL) => {
                    write!(
                        f,
                        "was killed by signal SIGKILL, which often means that memory ran out"
                    )
                }
                Ok(signal) => write!(f, "was killed by signal {signal}"),
                Err(_) => write!(f, "was killed by signal {number}"),
            },
            Self::NotStarted(why) => write!(f, "could not start: {why}"),
            Self::OutOfMemory(limit) => write!(
                f,
                "ran out of memory, and was killed at its limit of {}; ask for more with `resreq`",
                flame_core::format_size(*limit)
            ),
            Self::SupervisorDied => write!(f, "ended with its parent process"),
            Self::TemplateDied(how) => write!(f, "ended because its template process {how}"),
        }
    }
}

/// What a process runs inside of, which must last as long as it does.
pub(crate) trait Enclosure: Send + Sync {
    /// The limit, if the kernel has killed something for passing it.
    fn exceeded_memory(&self) -> Option<u64>;
}

/// Dropping it kills the process.
pub(crate) struct Process {
    /// To its supervisor.
    pub socket: tokio::net::UnixStream,
    pub enclosure: Option<Box<dyn Enclosure>>,
    answer: Vec<u8>,
    ending: Option<Ending>,
    /// Keeps the template alive.
    template: Option<std::sync::Arc<template::Template>>,
}

impl Process {
    pub fn spawn(program: &Program, pipes: Pipes) -> Result<Self> {
        let (process, far_end) = Self::with_socket()?;
        // This path runs the same build even after the file has been replaced.
        let mut supervisor = tokio::process::Command::new("/proc/self/exe");
        supervisor
            .arg0(supervisor::NAME)
            .args(&program.words)
            .env_clear()
            .envs(&program.environment);
        supervisor
            .current_dir(&program.directory)
            .stdin(far_end)
            .stdout(pipes.stdout)
            .stderr(pipes.stderr);
        supervisor
            .spawn()
            .with_context(|| format!("cannot start a process in {}", program.directory.display()))?;
        Ok(process)
    }

    /// A process that is yet to be started, and the supervisor's end of its socket.
    pub fn with_socket() -> Result<(Self, OwnedFd)> {
        let (ours, theirs) = UnixStream::pair().context("cannot make a socket")?;
        ours.set_nonblocking(true)?;
        let socket = tokio::net::UnixStream::from_std(ours)?;
        let process = Self {
            socket,
            enclosure: None,
            answer: Vec::new(),
            ending: None,
            template: None,
        };
        Ok((process, theirs.into()))
    }

    pub fn never_confined(self) -> Self {
        let why = "bubblewrap could not make the sandbox; it needs version 0.8 or later, and user namespaces";
        Self {
            ending: Some(Ending::NotStarted(why.into())),
            ..self
        }
    }

    pub fn interrupt(&self) {
        self.order(b'I');
    }

    pub fn terminate(&self) {
        self.order(b'T');
    }

    pub fn kill(&self) {
        self.order(b'K');
    }

    /// It is safe to cancel, and to call again.
    pub async fn wait(&mut self) -> Ending {
        if let Some(ending) = &self.ending {
            return ending.clone();
        }
        while !self.answer.ends_with(b"\n") {
            let Ok(1..) = self.socket.read_buf(&mut self.answer).await else {
                break;
            };
        }
        let answer = String::from_utf8_lossy(&self.answer).into_owned();
        let mut ending = match answer.trim_end().split_once(' ') {
            Some(("exit", code)) => Ending::Exit(code.parse().unwrap_or(-1)),
            Some(("signal", number)) => Ending::Signal(number.parse().unwrap_or(0)),
            Some(("error", why)) => Ending::NotStarted(why.into()),
            _ => match &self.template {
                Some(template) => template.cause_of_death().await,
                None => Ending::SupervisorDied,
            },
        };
        if ending != Ending::Exit(0)
            && let Some(enclosure) = &self.enclosure
            && let Some(limit) = enclosure.exceeded_memory()
        {
            ending = Ending::OutOfMemory(limit);
        }
        self.ending = Some(ending.clone());
        ending
    }

    fn order(&self, byte: u8) {
        let _ = send(
            std::os::fd::AsRawFd::as_raw_fd(&self.socket),
            &[byte],
            MsgFlags::MSG_NOSIGNAL,
        );
    }
}
