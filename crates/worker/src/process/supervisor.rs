//! The small process between a worker and a command. Orphans of the command, daemons included,
//! become its children, so it can end them all.

use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpid, setsid};

/// The executable acts as a supervisor when it is run under this name.
pub const NAME: &str = "flame-supervisor";

/// `words` are the command and its arguments. Standard input is the worker's socket.
pub fn main(words: &[OsString]) -> std::io::Result<()> {
    let (program, arguments) = words.split_first().ok_or(Errno::EINVAL)?;
    flame_wire::surroundings::reset_signals();
    let mut command = Command::new(program);
    command.args(arguments);
    serve(
        command,
        File::from(std::io::stdin().as_fd().try_clone_to_owned()?),
    )
}

/// Runs the command as `worker` orders, and answers once it and all its descendants are gone.
pub(crate) fn serve(command: Command, mut worker: File) -> std::io::Result<()> {
    let name = command.get_program().display().to_string();
    let answer = supervise(command, worker.try_clone()?)
        .unwrap_or_else(|error| format!("error {name}: {error}").replace('\n', " "));
    end_descendants();
    // Nobody hears this if the worker's death is what ended the command.
    let _ = worker.write_all(format!("{answer}\n").as_bytes());
    Ok(())
}

fn supervise(mut command: Command, mut worker: File) -> std::io::Result<String> {
    // A session of its own keeps a terminal's Ctrl-C from reaching instances before the worker has said so.
    let _ = setsid();
    let _ = prctl::set_name(c"flame-supervise");
    prctl::set_child_subreaper(true)?;
    command.stdin(Stdio::null()).process_group(0);
    // SAFETY: the hook makes one system call, and nothing else.
    unsafe { command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)) };
    let child = Pid::from_raw(command.spawn()?.id().cast_signed());

    std::thread::spawn(move || {
        let mut order = [0];
        while worker.read_exact(&mut order).is_ok() && order != *b"K" {
            let _ = if order == *b"I" {
                kill(child, Signal::SIGURG)
            } else {
                killpg(child, Signal::SIGTERM)
            };
        }
        let _ = kill(child, Signal::SIGKILL);
    });
    loop {
        match waitpid(None, None) {
            Ok(WaitStatus::Exited(pid, code)) if pid == child => return Ok(format!("exit {code}")),
            Ok(WaitStatus::Signaled(pid, signal, _)) if pid == child => {
                return Ok(format!("signal {}", signal as i32));
            }
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
}

/// Killing a child hands us its own children, so this goes on until there are none.
fn end_descendants() {
    while waitpid(None, Some(WaitPidFlag::WNOHANG)) != Err(Errno::ECHILD) {
        // The first process of a namespace can kill all the others at once, which no fork can outrun.
        if getpid().as_raw() == 1 {
            let _ = kill(Pid::from_raw(-1), Signal::SIGKILL);
            let _ = waitpid(None, None);
            continue;
        }
        for child in children().collect::<Vec<_>>() {
            if kill(child, Signal::SIGKILL).is_err() {
                // It has changed user, and would be waited for in vain.
                return;
            }
            let _ = waitpid(child, None);
        }
    }
}

fn children() -> impl Iterator<Item = Pid> {
    std::fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| {
            let pid = entry.file_name().to_str()?.parse().ok()?;
            let stat = std::fs::read(entry.path().join("stat")).ok()?;
            // The name in brackets may hold anything; the state and then the parent follow it.
            let parent: i32 = String::from_utf8_lossy(&stat)
                .rsplit_once(')')?
                .1
                .split_whitespace()
                .nth(1)?
                .parse()
                .ok()?;
            (parent == getpid().as_raw()).then(|| Pid::from_raw(pid))
        })
}
