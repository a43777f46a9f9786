//! The part of QEMU's command line that building an image and running an instance share.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// It differs from slirp4netns's, which the guest reaches through it. The gateway is `.2`, and the guest
/// `.15`.
pub const GUEST_NETWORK: &str = "10.0.9";

/// QEMU with the guest's kernel, and a console on its stdout.
pub fn emulator(qemu: &Path, image: &Path, uses_kvm: bool, more_for_kernel: &str) -> Command {
    let mut command = Command::new(qemu);
    command.args([
        "-nodefaults",
        "-no-user-config",
        "-display",
        "none",
        "-no-reboot",
        "-serial",
        "stdio",
    ]);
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
        "console=ttyS0 quiet panic=-1 reboot=t random.trust_cpu=on cryptomgr.notests {clock} \
         {more_for_kernel}"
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
        let began = Instant::now();
        let first = cycles();
        std::thread::sleep(Duration::from_millis(5));
        (cycles() - first) * 1_000_000 / began.elapsed().as_nanos() as u64
    };
    // Being descheduled can only make it read low.
    (0..3).map(measure).max().unwrap_or(0)
}
