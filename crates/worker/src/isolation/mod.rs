//! Running a program in a sandbox, or in a microVM inside one.
//!
//! bubblewrap makes the namespaces and starts this executable as their first process, the agent. The
//! agent says one byte on the keeper's socket, is put under its limits, reads its [`Plan`], and from
//! then on is the program's keeper.

mod bubblewrap;
mod cgroup;
pub mod image;
pub mod inside;
mod network;
pub(crate) mod relay;

use std::io::IoSliceMut;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flame_core::Isolation;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, UnixCredentials, recvmsg, setsockopt, sockopt};
use tokio::io::{AsyncWriteExt, Interest};

pub(crate) use self::bubblewrap::settings_of_its_own;
pub(crate) use self::cgroup::Cgroups;
use self::inside::{Machine, Plan};
use crate::host::Host;
use crate::logs::Pipes;
use crate::process::{Process, Program};

/// Paths and ports as isolated programs see them.
pub(crate) const HOME: &str = "/flame";
pub(crate) const WORK: &str = "/flame/work";
pub(crate) const NATIVE_SOCKET: &str = "/run/flame/native.sock";
pub(crate) const GRPC_SOCKET: &str = "/run/flame/instance.sock";
pub(crate) const RELAY_SOCKET: &str = "/run/flame/relay.sock";
pub(crate) const RELAY_PORT: u16 = 7790;
pub(crate) const PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// What QEMU, its translation cache and the file server take beside the guest's memory.
const MACHINE_OVERHEAD: u64 = 768 << 20;
const LEAST_GUEST_MEMORY: u64 = 256 << 20;
const START_LIMIT: Duration = Duration::from_secs(60);

/// All that a program is allowed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Jail {
    pub isolation: Isolation,
    pub network: bool,
    pub cpus: u64,
    pub memory: u64,
    /// Each is seen at its own path.
    pub read_only: Vec<PathBuf>,
    pub writable: Vec<PathBuf>,
    /// The worker's files, and where they are seen.
    pub placed: Vec<(PathBuf, &'static str)>,
    /// Loopback ports that lead to the relay. With none, the program is not an instance.
    pub relay_ports: Vec<u16>,
}

/// What must outlive a jailed process.
pub(crate) struct Walls {
    _bubblewrap: tokio::process::Child,
    _network: Option<tokio::process::Child>,
    cgroup: Option<cgroup::Cgroup>,
    memory: u64,
    /// The sandbox's root, as the worker reaches it.
    pub root: PathBuf,
}

impl Walls {
    /// The limit, if the kernel has killed something for passing it.
    pub fn exceeded_memory(&self) -> Option<u64> {
        self.cgroup.as_ref().filter(|cgroup| cgroup.has_killed()).map(|_| self.memory)
    }
}

impl Jail {
    /// If the sandbox cannot be made, the process ends at once, and its stderr says why.
    pub async fn spawn(&self, host: &Host, program: &Program, pipes: Pipes) -> Result<Process> {
        let machine = (self.isolation == Isolation::Microvm).then(|| self.machine(host)).transpose()?;
        let slirp = self.network.then(network::find).transpose()?;
        let (mut process, keeper) = Process::with_socket()?;
        setsockopt(&process.keeper, sockopt::PassCred, &true)?;
        let mut command = bubblewrap::command(host, self, machine.as_ref())?;
        let bubblewrap = command
            .stdin(keeper)
            .stdout(pipes.stdout)
            .stderr(pipes.stderr)
            .spawn()
            .context("cannot run bwrap")?;
        drop(command);
        let hello = tokio::time::timeout(START_LIMIT, pid_of_sender(&process.keeper)).await;
        let Some(agent) = hello.context("the sandbox did not start in time")? else {
            return Ok(process.never_confined());
        };

        let processes = host.config.isolation.max_processes;
        let memory = machine.as_ref().map_or(self.memory, |machine| machine.memory + MACHINE_OVERHEAD);
        let cgroup = host.cgroups.confine(agent, memory, processes).await?;
        let network =
            futures_util::future::OptionFuture::from(slirp.map(|slirp| network::connect(slirp, agent)))
                .await
                .transpose()?;
        warn_once(cgroup.is_some());
        let plan = Plan {
            program: program.into(),
            relay_ports: self.relay_ports.clone(),
            limits: (cgroup.is_none() && machine.is_none()).then_some((memory, processes)),
            machine,
        };
        process.keeper.write_all(&plan.encode()?).await.context("the sandbox ended as it started")?;
        let root = format!("/proc/{agent}/root").into();
        process.walls = Some(Walls { _bubblewrap: bubblewrap, _network: network, cgroup, memory, root });
        Ok(process)
    }

    fn machine(&self, host: &Host) -> Result<Machine> {
        ensure!(cfg!(target_arch = "x86_64"), "`isolation: microvm` needs an x86-64 worker");
        let (qemu, file_server) = image::programs()?;
        let uses_kvm = image::uses_kvm(&host.config.isolation.microvm_image)?;
        Ok(Machine {
            qemu,
            file_server,
            uses_kvm,
            cpus: self.cpus.max(1),
            memory: self.memory.max(LEAST_GUEST_MEMORY),
        })
    }
}

fn warn_once(has_cgroup: bool) {
    static WARNED: std::sync::Once = std::sync::Once::new();
    WARNED.call_once(|| {
if nix::unistd::geteuid().is_root() { tracing::warn!("this worker runs as root, so its sandboxes hold root's user id; run it as an unprivileged user"); }
if !has_cgroup { tracing::warn!("this worker may make no control groups, so a sandbox's memory is limited for each process, not in all"); }
});
}

/// The kernel names the sender as this process knows it. `None` if the socket ends first.
async fn pid_of_sender(socket: &tokio::net::UnixStream) -> Option<i32> {
    let receive = || {
        let (mut byte, mut space) = ([0], nix::cmsg_space!(UnixCredentials));
        let mut buffers = [IoSliceMut::new(&mut byte)];
        let message = recvmsg::<()>(socket.as_raw_fd(), &mut buffers, Some(&mut space), MsgFlags::empty())?;
        Ok(match message.cmsgs()?.next() {
            Some(ControlMessageOwned::ScmCredentials(sender)) if message.bytes == 1 => Some(sender.pid()),
            _ => None,
        })
    };
    socket.async_io(Interest::READABLE, receive).await.ok().flatten()
}

/// A program of the system's, which a service's `PATH` may leave out.
fn find_tool(name: &str) -> Option<PathBuf> {
    flame_wire::home::find_program(name, &flame_wire::home::variable("PATH").unwrap_or_else(|| PATH.into()))
}
