//! A microVM: the agent that runs QEMU in a sandbox, and its counterpart in the guest.
//!
//! They talk over QEMU's user network, whose gateway is the sandbox's own loopback. The guest connects
//! three times: for its instructions, orders and answer, for the program's stdout, and for its stderr.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::{bridge, copy, forward};
use crate::isolation::inside::{GUEST_ROOT, IMAGE, NATIVE_SOCKET};
use crate::isolation::instructions::{Instructions, Machine};
use crate::isolation::qemu::{GUEST_NETWORK, emulator};
use crate::process::supervisor;

const NATIVE_PORT: u16 = 7791;
const SUPERVISOR_PORT: u16 = 7792;
const BOOT_LIMIT: Duration = Duration::from_secs(240);
const FILES_SOCKET: &str = "/tmp/files.sock";
const CONSOLE: &str = "/tmp/console";

/// Is the program's supervisor, by way of the guest. Everything in the sandbox ends when it returns.
pub(super) fn supervise(machine: &Machine, instructions: &Instructions, mut worker: File) -> Result<()> {
    let (answer, answers) = mpsc::channel();
    let (orders, for_guest) = UnixStream::pair()?;
    let mut from_worker = worker.try_clone()?;
    let killed = answer.clone();
    std::thread::spawn(move || {
        let mut order = [0];
        while from_worker.read_exact(&mut order).is_ok() && order != *b"K" {
            if (&orders).write_all(&order).is_err() {
                break;
            }
        }
        killed.send("signal 9".into())
    });
    let machine = machine.clone();
    let instructions = instructions.encode()?;
    std::thread::spawn(move || {
        let ended = run(&machine, &instructions, for_guest, answer.clone());
        answer.send(ended.unwrap_or_else(|error| failure(&format!("{error:#}"))))
    });
    Ok(worker.write_all(format!("{}\n", answers.recv()?.trim_end()).as_bytes())?)
}

fn failure(cause: &str) -> String {
    let console = std::fs::read(CONSOLE).unwrap_or_default();
    eprintln!(
        "{}",
        String::from_utf8_lossy(&console[console.len().saturating_sub(2048)..])
    );
    format!("error the microVM {cause}").replace('\n', " ")
}

fn run(
    machine: &Machine,
    instructions: &[u8],
    orders: UnixStream,
    answer: mpsc::Sender<String>,
) -> Result<String> {
    forward(NATIVE_PORT, || UnixStream::connect(NATIVE_SOCKET))?;
    let listener = TcpListener::bind(("127.0.0.1", SUPERVISOR_PORT))?;
    let console = File::create(CONSOLE)?;
    let mut files = Command::new(&machine.file_server);
    files.arg(format!("--socket-path={FILES_SOCKET}")).args([
        "-o",
        &format!("source={GUEST_ROOT}"),
        "-o",
        "cache=always",
    ]);
    let mut files = files
        .args(["-o", "sandbox=chroot"])
        .stdin(Stdio::null())
        .stdout(console.try_clone()?)
        .stderr(console.try_clone()?)
        .spawn()?;
    while !Path::new(FILES_SOCKET).exists() {
        if let Some(status) = files.try_wait()? {
            bail!("has no files: virtiofsd ended with {status}");
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    let memory = format!("{}M", machine.memory >> 20);
    let mut qemu = emulator(&machine.qemu, IMAGE.as_ref(), machine.uses_kvm, "");
    qemu.args([
        "-m",
        &memory,
        "-smp",
        &machine.cpus.to_string(),
        "-M",
        "memory-backend=memory",
    ]);
    qemu.args([
        "-object",
        &format!("memory-backend-memfd,id=memory,size={memory},share=on"),
    ]);
    qemu.args([
        "-chardev",
        &format!("socket,id=files,path={FILES_SOCKET}"),
        "-device",
        "vhost-user-fs-device,chardev=files,tag=root",
    ]);
    qemu.args([
        "-netdev",
        &format!("user,id=net,net={GUEST_NETWORK}.0/24,ipv6=off"),
        "-device",
        "virtio-net-device,netdev=net",
    ]);
    qemu.args([
        "-global",
        "virtio-mmio.force-legacy=false",
        "-sandbox",
        "on,obsolete=deny,elevateprivileges=deny,spawn=deny",
    ]);
    // SAFETY: the hook only makes system calls.
    unsafe { qemu.pre_exec(drop_capabilities) };
    let mut qemu = qemu.stdout(console.try_clone()?).stderr(console).spawn()?;
    let (booted, boot) = mpsc::channel::<()>();
    let late = answer.clone();
    std::thread::spawn(move || {
        qemu.wait()
            .map(|status| answer.send(failure(&format!("stopped ({status})"))))
    });
    std::thread::spawn(move || {
        if boot.recv_timeout(BOOT_LIMIT) == Err(mpsc::RecvTimeoutError::Timeout) {
            let _ = late.send(failure(&format!("did not boot in {} s", BOOT_LIMIT.as_secs())));
        }
    });

    let mut guest = greet(&listener)?;
    let stdout = greet(&listener)?;
    let stderr = greet(&listener)?;
    drop((booted, listener));
    guest.write_all(instructions)?;
    let to_guest = guest.try_clone()?;
    std::thread::spawn(move || copy(orders, to_guest));
    let output = [
        std::thread::spawn(move || copy(stdout, io::stdout())),
        std::thread::spawn(move || copy(stderr, io::stderr())),
    ];
    let mut line = String::new();
    BufReader::new(guest.take(4096)).read_line(&mut line)?;
    // The last words may still be on their way.
    let give_up = Instant::now() + Duration::from_secs(1);
    while Instant::now() < give_up && !output.iter().all(|thread| thread.is_finished()) {
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(line)
}

/// With them, a guest that broke out of QEMU could make the sandbox's files writable.
fn drop_capabilities() -> io::Result<()> {
    use nix::libc::{PR_CAPBSET_DROP, SYS_capset, prctl, syscall};
    const VERSION_3: u32 = 0x2008_0522;
    let mut header = [VERSION_3, 0];
    let none = [0u32; 6];
    // SAFETY: the first call takes numbers, and the second takes these two arrays, as capset(2) lays them
    // out.
    let result = unsafe {
        for capability in 0..64u64 {
            prctl(PR_CAPBSET_DROP, capability, 0u64, 0u64, 0u64);
        }
        syscall(SYS_capset, header.as_mut_ptr(), none.as_ptr())
    };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// The guest waits for this byte before it connects again, which keeps its connections in order.
fn greet(listener: &TcpListener) -> io::Result<TcpStream> {
    let (mut stream, _) = listener.accept()?;
    stream.set_nodelay(true)?;
    stream.write_all(b"!").map(|()| stream)
}

fn dial(port: u16) -> io::Result<TcpStream> {
    let stream = TcpStream::connect((format!("{GUEST_NETWORK}.2"), port))?;
    stream.set_nodelay(true).map(|()| stream)
}

/// The guest's first process. It never returns unless it fails, since the kernel would panic.
pub fn guest() -> Result<()> {
    let join = || dial(SUPERVISOR_PORT).and_then(|mut stream| stream.read_exact(&mut [0]).map(|()| stream));
    let mut agent = join()?;
    let stdout = join()?;
    let stderr = join()?;
    let instructions = Instructions::read(&mut agent)?;
    for port in instructions.relay_ports.clone() {
        forward(port, move || dial(port))?;
    }
    let (for_supervisor, orders) = UnixStream::pair()?;
    if !instructions.relay_ports.is_empty() {
        bridge::start(dial(NATIVE_PORT)?, orders.try_clone()?)?;
    }
    let from_agent = agent.try_clone()?;
    let to_supervisor = orders.try_clone()?;
    std::thread::spawn(move || copy(from_agent, to_supervisor));
    let mut command = instructions.command();
    command
        .stdout(OwnedFd::from(stdout))
        .stderr(OwnedFd::from(stderr));
    supervisor::serve(command, OwnedFd::from(for_supervisor).into())?;
    nix::unistd::sync();
    copy(orders, agent);
    loop {
        std::thread::park();
    }
}
