//! Running a program in a sandbox, or in a microVM inside one.
//!
//! bubblewrap makes the namespaces and starts this executable as their first process, the agent. The
//! agent says one byte on the supervisor's socket, is put under its limits, reads its instructions, and
//! from then on is the program's supervisor.

mod bubblewrap;
mod cgroup;
pub mod image;
pub(crate) mod inside;
pub(crate) mod instructions;
mod network;
pub(crate) mod qemu;

use std::io::IoSliceMut;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flame_config::{ClusterConfig, IsolationConfig, Storage, StoreLocation};
use flame_core::Isolation;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, UnixCredentials, recvmsg, setsockopt, sockopt};
use tokio::io::{AsyncWriteExt, Interest};

use self::cgroup::{Cgroup, Cgroups};
use self::instructions::{Instructions, Machine};
use crate::process::{Enclosure, Pipes, Process, Program};

/// What QEMU, its translation cache and the file server take beside the guest's memory.
const MACHINE_OVERHEAD: u64 = 768 << 20;
const LEAST_GUEST_MEMORY: u64 = 256 << 20;
const START_LIMIT: Duration = Duration::from_secs(60);

/// What an isolated program can see and reach.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sandbox {
    pub isolation: Isolation,
    pub network: bool,
    /// Each is seen at its own path.
    pub read_only: Vec<PathBuf>,
    pub writable: Vec<PathBuf>,
    /// The worker's files, and where they are seen.
    pub mounted: Vec<(PathBuf, &'static str)>,
    /// Loopback ports that lead to the relay. With none, the program is not an instance.
    pub relay_ports: Vec<u16>,
}

/// What an isolated program may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    pub cpus: u64,
    pub memory: u64,
}

/// Makes the sandboxes of one worker.
pub(crate) struct Isolator {
    config: IsolationConfig,
    home: PathBuf,
    executable: PathBuf,
    /// It has the files of /etc that a sandbox gets in place of the machine's.
    settings: PathBuf,
    /// What no sandbox may see, wherever it lies.
    private_paths: Vec<PathBuf>,
    cgroups: Cgroups,
}

pub(crate) struct Isolated {
    pub process: Process,
    /// The sandbox's root, as the worker reaches it. `None` if the sandbox could not be made.
    pub root: Option<PathBuf>,
}

/// What must outlive an isolated process.
struct SandboxParts {
    _bubblewrap: tokio::process::Child,
    _network: Option<tokio::process::Child>,
    cgroup: Option<Cgroup>,
    memory: u64,
}

impl Enclosure for SandboxParts {
    fn exceeded_memory(&self) -> Option<u64> {
        self.cgroup
            .as_ref()
            .is_some_and(Cgroup::has_killed)
            .then_some(self.memory)
    }
}

impl Isolator {
    /// Call it before the worker starts any process. It keeps a few files in `directory`.
    pub fn new(config: &ClusterConfig, executable: PathBuf, directory: &Path) -> Result<Self> {
        for (name, text) in bubblewrap::settings_of_its_own() {
            std::fs::write(directory.join(name), text)?;
        }
        Ok(Self {
            config: config.isolation.clone(),
            home: config.home.clone(),
            executable,
            settings: directory.into(),
            private_paths: private_paths(config),
            cgroups: Cgroups::find(),
        })
    }

    /// If the sandbox cannot be made, the process ends at once, and its stderr says why.
    pub async fn spawn(
        &self,
        sandbox: &Sandbox,
        limits: Limits,
        program: &Program,
        pipes: Pipes,
    ) -> Result<Isolated> {
        let machine = match sandbox.isolation {
            Isolation::Microvm => Some(self.machine(limits)?),
            Isolation::None | Isolation::Sandbox => None,
        };
        let slirp = sandbox.network.then(network::find).transpose()?;
        let (mut process, far_end) = Process::with_socket()?;
        setsockopt(&process.socket, sockopt::PassCred, &true)?;
        let mut command = bubblewrap::command(self, sandbox, limits, machine.as_ref())?;
        command.stdin(far_end).stdout(pipes.stdout).stderr(pipes.stderr);
        let bubblewrap = command.spawn().context("cannot run bwrap")?;
        drop(command);

        let hello = tokio::time::timeout(START_LIMIT, pid_of_sender(&process.socket)).await;
        let Some(agent) = hello.context("the sandbox did not start in time")? else {
            return Ok(Isolated {
                process: process.never_confined(),
                root: None,
            });
        };
        let processes = self.config.max_processes;
        let memory = machine
            .as_ref()
            .map_or(limits.memory, |machine| machine.memory + MACHINE_OVERHEAD);
        let cgroup = self.cgroups.confine(agent, memory, processes).await?;
        let network = match slirp {
            Some(slirp) => Some(network::connect(slirp, agent).await?),
            None => None,
        };
        warn_once(cgroup.is_some());

        let instructions = Instructions {
            program: program.into(),
            relay_ports: sandbox.relay_ports.clone(),
            limits: (cgroup.is_none() && machine.is_none()).then_some((memory, processes)),
            machine,
        };
        process
            .socket
            .write_all(&instructions.encode()?)
            .await
            .context("the sandbox ended as it started")?;
        let parts = SandboxParts {
            _bubblewrap: bubblewrap,
            _network: network,
            cgroup,
            memory,
        };
        process.enclosure = Some(Box::new(parts));
        Ok(Isolated {
            process,
            root: Some(format!("/proc/{agent}/root").into()),
        })
    }

    fn machine(&self, limits: Limits) -> Result<Machine> {
        ensure!(
            cfg!(target_arch = "x86_64"),
            "`isolation: microvm` needs an x86-64 worker"
        );
        let (qemu, file_server) = image::programs()?;
        let uses_kvm = image::uses_kvm(&self.config.microvm_image)?;
        Ok(Machine {
            qemu,
            file_server,
            uses_kvm,
            cpus: limits.cpus.max(1),
            memory: limits.memory.max(LEAST_GUEST_MEMORY),
        })
    }
}

/// Flame's own state and keys, each under its given name and its real one.
fn private_paths(config: &ClusterConfig) -> Vec<PathBuf> {
    let mut paths = vec![config.home.clone()];
    paths.extend(config.file.clone());
    if let StoreLocation::Sqlite(file) = &config.storage {
        paths.extend(file.parent().map(Path::to_owned));
    }
    if let Storage::Path(root) = &config.cache.storage {
        paths.push(root.clone());
    }
    let key_files = [
        &config.security.tls.key_file,
        &config.cache.security.tls.key_file,
        &config.ca_key_file,
    ];
    for key_file in key_files.into_iter().flatten() {
        paths.push(key_file.clone());
        // `flmadm certs` writes every key into one directory.
        let Some(Ok(entries)) = key_file.parent().map(Path::read_dir) else {
            continue;
        };
        let beside = entries.flatten().map(|entry| entry.path());
        paths.extend(beside.filter(|path| path.extension().is_some_and(|it| it == "key")));
    }
    let real: Vec<_> = paths.iter().filter_map(|path| path.canonicalize().ok()).collect();
    paths.extend(real);
    paths
}

fn warn_once(has_cgroup: bool) {
    static WARNED: std::sync::Once = std::sync::Once::new();
    WARNED.call_once(|| {
        if nix::unistd::geteuid().is_root() {
            tracing::warn!(
                "this worker runs as root, so its sandboxes hold root's user id; run it as an unprivileged \
                 user"
            );
        }
        if !has_cgroup {
            tracing::warn!(
                "this worker may make no control groups, so a sandbox's memory is limited for each process, \
                 not in all"
            );
        }
    });
}

/// The kernel names the sender as this process knows it. `None` if the socket ends first.
async fn pid_of_sender(socket: &tokio::net::UnixStream) -> Option<i32> {
    let receive = || {
        let mut byte = [0];
        let mut space = nix::cmsg_space!(UnixCredentials);
        let mut buffers = [IoSliceMut::new(&mut byte)];
        let message = recvmsg::<()>(
            socket.as_raw_fd(),
            &mut buffers,
            Some(&mut space),
            MsgFlags::empty(),
        )?;
        Ok(match message.cmsgs()?.next() {
            Some(ControlMessageOwned::ScmCredentials(sender)) if message.bytes == 1 => Some(sender.pid()),
            _ => None,
        })
    };
    socket.async_io(Interest::READABLE, receive).await.ok().flatten()
}

/// A program of the system's, which a service's `PATH` may leave out.
fn find_tool(name: &str) -> Option<PathBuf> {
    flame_config::home::find_program(
        name,
        &flame_config::home::variable("PATH").unwrap_or_else(|| inside::PATH.into()),
    )
}
