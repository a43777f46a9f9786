//! What this executable does inside a sandbox, and inside a microVM.

mod bridge;
mod machine;
mod seccomp;

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use anyhow::Result;

pub use self::machine::guest;
use crate::isolation::inside::RELAY_SOCKET;
pub use crate::isolation::inside::{AGENT, GUEST};
use crate::isolation::instructions::Instructions;
use crate::process::supervisor;

/// Standard input is the worker's socket.
pub fn agent() -> Result<()> {
    let mut worker = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    worker.write_all(b"!")?;
    let mut instructions = Instructions::read(&mut worker)?;
    // The program has our user id, and could otherwise read our memory and take our socket.
    nix::sys::prctl::set_dumpable(false)?;
    for port in &instructions.relay_ports {
        forward(*port, || UnixStream::connect(RELAY_SOCKET))?;
    }
    if let Some(machine) = instructions.machine.take() {
        return machine::supervise(&machine, &instructions, worker);
    }
    seccomp::apply()?;
    Ok(supervisor::serve(instructions.command(), worker)?)
}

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
    std::thread::Builder::new().spawn(move || {
        for near in listener.incoming().flatten() {
            let _ = join(near);
        }
    })?;
    Ok(())
}

/// Passes on each read at once, to the end or the first error.
fn copy(mut from: impl Read, mut to: impl Write) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        if to.write_all(&buffer[..count]).is_err() || to.flush().is_err() {
            break;
        }
    }
}
