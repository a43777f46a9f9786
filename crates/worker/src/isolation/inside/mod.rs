//! What this executable does inside a sandbox, and inside a microVM.

mod bridge;
mod machine;
mod seccomp;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use nix::sys::resource::{Resource, setrlimit};
use serde::{Deserialize, Serialize};

pub(super) use self::machine::{GUEST_NETWORK, emulator};
use super::{RELAY_SOCKET, WORK};
use crate::process::{Program, supervisor};

/// The executable is a sandbox's first process under one name, and a guest's under the other.
pub const AGENT: &str = "flame-agent";
pub const GUEST: &str = "flame-guest";
/// In a microVM's sandbox: the tree that the guest sees, and its kernel.
pub(super) const GUEST_ROOT: &str = "/guest";
pub(super) const IMAGE: &str = "/image";

/// It is sent on a socket, since it may hold secrets that a command line would show.
#[derive(Serialize, Deserialize)]
pub(super) struct Plan {
    pub program: Planned,
    pub relay_ports: Vec<u16>,
    /// Bytes and processes, where no control group holds them.
    pub limits: Option<(u64, u64)>,
    pub machine: Option<Machine>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Planned {
    words: Vec<OsString>,
    environment: Vec<(OsString, OsString)>,
    directory: OsString,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Machine {
    pub qemu: PathBuf,
    pub file_server: PathBuf,
    pub uses_kvm: bool,
    pub cpus: u64,
    pub memory: u64,
}

impl From<&Program> for Planned {
    fn from(program: &Program) -> Self {
        let Program { words, environment, directory } = program.clone();
        Self { words, environment: environment.into_iter().collect(), directory: directory.into() }
    }
}

impl Plan {
    pub fn encode(&self) -> Result<Vec<u8>> {
        let json = serde_json::to_vec(self)?;
        Ok([&(json.len() as u32).to_le_bytes()[..], &json].concat())
    }

    fn read(from: &mut impl Read) -> Result<Self> {
        let mut length = [0; 4];
        from.read_exact(&mut length)?;
        let mut json = vec![0; u32::from_le_bytes(length) as usize];
        from.read_exact(&mut json)?;
        Ok(serde_json::from_slice(&json)?)
    }

    fn command(&self) -> Command {
        let Planned { words, environment, directory } = &self.program;
        let mut command = Command::new(words.first().cloned().unwrap_or_default());
        let directory = Some(PathBuf::from(directory)).filter(|directory| directory.is_dir());
        command
            .args(words.iter().skip(1))
            .env_clear()
            .envs(environment.iter().cloned())
            .current_dir(directory.unwrap_or(WORK.into()));
        if let Some((memory, processes)) = self.limits {
            let limit = move || {
                setrlimit(Resource::RLIMIT_DATA, memory, memory)?;
                Ok(setrlimit(Resource::RLIMIT_NPROC, processes, processes)?)
            };
            // SAFETY: the hook only makes system calls.
            unsafe { command.pre_exec(limit) };
        }
        command
    }
}

/// Standard input is the worker's socket.
pub fn agent() -> Result<()> {
    let mut worker = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    worker.write_all(b"!")?;
    let mut plan = Plan::read(&mut worker)?;
    // The program has our user id, and could otherwise read our memory and take our socket.
    nix::sys::prctl::set_dumpable(false)?;
    for port in &plan.relay_ports {
        forward(*port, || UnixStream::connect(RELAY_SOCKET))?;
    }
    if let Some(machine) = plan.machine.take() {
        return machine::keep(&machine, &plan, worker);
    }
    seccomp::apply()?;
    Ok(supervisor::keep(plan.command(), worker)?)
}

pub use self::machine::guest;

/// Joins each connection to a loopback port to a new one that `connect` makes.
fn forward<S: Into<OwnedFd>>(
    port: u16,
    connect: impl Fn() -> io::Result<S> + Send + 'static,
) -> io::Result<()> {
    let listener = TcpListener::bind(("127.0.0.1", port))?;
    let join = move |near: TcpStream| {
        let _ = near.set_nodelay(true);
        // Reading, writing and shutting down are the same for every kind of stream socket.
        let far = TcpStream::from(connect()?.into());
        let _ = far.set_nodelay(true);
        for (from, to) in [(near.try_clone()?, far.try_clone()?), (far, near)] {
            std::thread::Builder::new().stack_size(128 << 10).spawn(move || {
                copy(&from, &to);
                to.shutdown(Shutdown::Write)
            })?;
        }
        io::Result::Ok(())
    };
    std::thread::Builder::new()
        .spawn(move || listener.incoming().flatten().for_each(|near| drop(join(near))))
        .map(drop)
}

/// Passes on each read at once, to the end or the first error.
fn copy(mut from: impl Read, mut to: impl Write) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(count @ 1..) = from.read(&mut buffer)
        && to.write_all(&buffer[..count]).and_then(|()| to.flush()).is_ok()
    {}
}
