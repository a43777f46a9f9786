//! A microVM: the agent that runs QEMU in a sandbox, and its counterpart in the guest.
//!
//! They talk over QEMU's user network, whose gateway is the sandbox's own loopback. The guest connects
//! three times: for its plan, orders and answer, for the program's stdout, and for its stderr.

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

use super::{GUEST_ROOT, IMAGE, Machine, Plan, bridge, copy, forward};
use crate::isolation::NATIVE_SOCKET;
use crate::process::supervisor;

/// It differs from slirp4netns's, which the guest reaches through it. The gateway is `.2`, and the guest `.15`.
pub const GUEST_NETWORK: &str = "10.0.9";
const NATIVE_PORT: u16 = 7791;
const KEEPER_PORT: u16 = 7792;
const BOOT_LIMIT: Duration = Duration::from_secs(240);
const FILES_SOCKET: &str = "/tmp/files.sock";
const CONSOLE: &str = "/tmp/console";

/// QEMU with the guest's kernel, and a console on its stdout.
pub fn emulator(qemu: &Path, image: &Path, uses_kvm: bool, more_for_kernel: &str) -> Command {
    let mut command = Command::new(qemu);
    command.args(["-nodefaults", "-no-user-config", "-display", "none", "-no-reboot", "-serial", "stdio"]);
    command.args(["-M", "microvm,acpi=on,rtc=on,pic=on,pit=on"]);
    command.args(if uses_kvm {
        ["-accel", "kvm", "-cpu", "host"]
    } else {
        ["-accel", "tcg,tb-size=256", "-cpu", "max"]
    });
    // Under emulation the kernel cannot measure its own clock, and hangs trying.
    let clock = if uses_kvm {
        String::new()
    } else {
        format!("tsc_early_khz={} tsc=reliable mitigations=off", clock_khz())
    };
    let line = format!(
        "console=ttyS0 quiet panic=-1 reboot=t random.trust_cpu=on cryptomgr.notests {clock} {more_for_kernel}"
    );
    command
        .arg("-kernel")
        .arg(image.join("kernel"))
        .arg("-initrd")
        .arg(image.join("initrd"))
        .args(["-append", &line]);
    command.stdin(Stdio::null());
    command
}

/// An emulated guest reads this machine's own cycle counter.
fn clock_khz() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has this instruction.
    let cycles = || unsafe { std::arch::x86_64::_rdtsc() };
    #[cfg(not(target_arch = "x86_64"))]
    let cycles = || 0;
    let measure = |_| {
        let (began, first) = (Instant::now(), cycles());
        std::thread::sleep(Duration::from_millis(5));
        (cycles() - first) * 1_000_000 / began.elapsed().as_nanos() as u64
    };
    // Being descheduled can only make it read low.
    (0..3).map(measure).max().unwrap_or(0)
}

/// Is the program's keeper, by way of the guest. Everything in the sandbox ends when it returns.
pub(super) fn keep(machine: &Machine, plan: &Plan, mut worker: File) -> Result<()> {
    let (answer, answers) = mpsc::channel();
    let (orders, for_guest) = UnixStream::pair()?;
    let (mut from_worker, killed) = (worker.try_clone()?, answer.clone());
    std::thread::spawn(move || {
        let mut order = [0];
        while from_worker.read_exact(&mut order).is_ok()
            && order != *b"K"
            && (&orders).write_all(&order).is_ok()
        {}
        killed.send("signal 9".into())
    });
    let (machine, plan) = (machine.clone(), plan.encode()?);
    std::thread::spawn(move || {
        let ended = run(&machine, &plan, for_guest, answer.clone());
        answer.send(ended.unwrap_or_else(|error| failure(&format!("{error:#}"))))
    });
    Ok(worker.write_all(format!("{}\n", answers.recv()?.trim_end()).as_bytes())?)
}

fn failure(cause: &str) -> String {
    let console = std::fs::read(CONSOLE).unwrap_or_default();
    eprintln!("{}", String::from_utf8_lossy(&console[console.len().saturating_sub(2048)..]));
    format!("error the microVM {cause}").replace('\n', " ")
}

fn run(machine: &Machine, plan: &[u8], orders: UnixStream, answer: mpsc::Sender<String>) -> Result<String> {
    forward(NATIVE_PORT, || UnixStream::connect(NATIVE_SOCKET))?;
    let (listener, console) = (TcpListener::bind(("127.0.0.1", KEEPER_PORT))?, File::create(CONSOLE)?);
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
    let (memory, mut qemu) =
        (format!("{}M", machine.memory >> 20), emulator(&machine.qemu, IMAGE.as_ref(), machine.uses_kvm, ""));
    qemu.args(["-m", &memory, "-smp", &machine.cpus.to_string(), "-M", "memory-backend=memory"]);
    qemu.args(["-object", &format!("memory-backend-memfd,id=memory,size={memory},share=on")]);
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
        qemu.wait().map(|status| answer.send(failure(&format!("stopped ({status})"))))
    });
    std::thread::spawn(move || {
        if boot.recv_timeout(BOOT_LIMIT) == Err(mpsc::RecvTimeoutError::Timeout) {
            let _ = late.send(failure(&format!("did not boot in {} s", BOOT_LIMIT.as_secs())));
        }
    });

    let (mut guest, stdout, stderr) = (greet(&listener)?, greet(&listener)?, greet(&listener)?);
    drop((booted, listener));
    guest.write_all(plan)?;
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
    let (mut header, none) = ([VERSION_3, 0], [0u32; 6]);
    // SAFETY: the first call takes numbers, and the second takes these two arrays, as capset(2) lays them out.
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
    let join = || dial(KEEPER_PORT).and_then(|mut stream| stream.read_exact(&mut [0]).map(|()| stream));
    let (mut agent, stdout, stderr) = (join()?, join()?, join()?);
    let plan = Plan::read(&mut agent)?;
    for port in plan.relay_ports.clone() {
        forward(port, move || dial(port))?;
    }
    let (keeper, orders) = UnixStream::pair()?;
    if !plan.relay_ports.is_empty() {
        bridge::start(dial(NATIVE_PORT)?, orders.try_clone()?)?;
    }
    let (from_agent, to_keeper) = (agent.try_clone()?, orders.try_clone()?);
    std::thread::spawn(move || copy(from_agent, to_keeper));
    let mut command = plan.command();
    command.stdout(OwnedFd::from(stdout)).stderr(OwnedFd::from(stderr));
    supervisor::keep(command, OwnedFd::from(keeper).into())?;
    nix::unistd::sync();
    copy(orders, agent);
    loop {
        std::thread::park();
    }
}
