//! The microVM's image: Debian's cloud kernel, and a first file system that only mounts the worker's files.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::find_tool;
use super::inside::{GUEST, HOME, WORK};
use super::qemu::{GUEST_NETWORK, emulator};

const FORMAT: u32 = 1;
const DESCRIPTION: &str = "image.json";
const KERNEL_PACKAGE: &str = "linux-image-cloud-amd64";
const MODULES: [&str; 3] = ["virtio_mmio", "virtio_net", "virtiofs"];
const PROBE_LIMIT: Duration = Duration::from_secs(10);
const PROBE_WORD: &str = "flame-guest-booted";

#[derive(Serialize, Deserialize)]
struct Description {
    format: u32,
    /// A guest booted under KVM on the machine that built the image.
    kvm: bool,
}

/// QEMU and virtiofsd.
pub(super) fn programs() -> Result<(PathBuf, PathBuf)> {
    let missing = |what| format!("this worker cannot run microVMs: install {what}");
    let qemu =
        find_tool("qemu-system-x86_64").with_context(|| missing("QEMU (`apt install qemu-system-x86`)"))?;
    let usual = || flame_config::home::find_program("virtiofsd", "/usr/libexec:/usr/lib/qemu");
    let file_server = find_tool("virtiofsd")
        .or_else(usual)
        .with_context(|| missing("virtiofsd (`apt install virtiofsd`)"))?;
    Ok((fs::canonicalize(qemu)?, fs::canonicalize(file_server)?))
}

pub(super) fn uses_kvm(image: &Path) -> Result<bool> {
    let description = fs::read(image.join(DESCRIPTION))
        .ok()
        .and_then(|json| serde_json::from_slice::<Description>(&json).ok());
    let Some(Description { format, kvm }) = description else {
        bail!(
            "this worker has no microVM image in {}: run `flmadm microvm build` on it",
            image.display()
        );
    };
    ensure!(
        format == FORMAT,
        "the microVM image has format {format}, and this Flame reads {FORMAT}: run `flmadm microvm build` \
         again"
    );
    let uses_kvm = kvm && can_open_kvm();
    static WARNED: std::sync::Once = std::sync::Once::new();
    if !uses_kvm {
        WARNED.call_once(|| {
            tracing::warn!("KVM does not work here, so microVMs run under software emulation, which is slow")
        });
    }
    Ok(uses_kvm)
}

fn can_open_kvm() -> bool {
    fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/kvm")
        .is_ok()
}

/// Downloads the packages with apt, without installing them. Says whether KVM works.
pub fn build(directory: &Path, may_use_kvm: bool) -> Result<bool> {
    let (qemu, _) = programs()?;
    fs::create_dir_all(directory).with_context(|| format!("cannot create {}", directory.display()))?;
    let scratch = tempfile::tempdir_in(directory)?;
    let scratch = scratch.path();
    let hint = "the image is made from Debian's packages; on Debian, run `apt-get update` first, and \
                elsewhere copy an image from Debian";
    let depends = output_of(Command::new("apt-cache").args(["depends", KERNEL_PACKAGE])).context(hint)?;
    let kernel = depends
        .lines()
        .find_map(|line| line.trim().strip_prefix("Depends: "))
        .context(hint)?;
    output_of(
        Command::new("apt-get")
            .args(["download", kernel, "busybox-static"])
            .current_dir(scratch),
    )
    .context(hint)?;
    let tree = scratch.join("tree");
    for package in fs::read_dir(scratch)?.collect::<Result<Vec<_>, _>>()? {
        output_of(
            Command::new("dpkg-deb")
                .arg("--extract")
                .arg(package.path())
                .arg(&tree),
        )?;
    }
    let mut files = HashMap::new();
    index(&tree, &mut files)?;
    let find = |name: &str| {
        files
            .get(name)
            .with_context(|| format!("the packages have no {name}"))
    };
    let busybox = find("busybox")?;
    let mut modules = Vec::new();
    for name in MODULES {
        add_module(name, &files, busybox, &mut modules)?;
    }

    let mut archive = Vec::new();
    add_entry(&mut archive, "busybox", 0o100_755, &fs::read(busybox)?);
    add_entry(&mut archive, "init", 0o100_755, init(&modules).as_bytes());
    for (name, code) in modules.iter() {
        add_entry(&mut archive, &format!("{name}.ko"), 0o100_644, code);
    }
    add_entry(&mut archive, "TRAILER!!!", 0, &[]);
    fs::write(scratch.join("initrd"), archive)?;
    fs::copy(find("vmlinuz")?, scratch.join("kernel"))?;
    let kvm = may_use_kvm && can_open_kvm() && boots_under_kvm(&qemu, scratch)?;
    fs::write(
        scratch.join(DESCRIPTION),
        serde_json::to_vec(&Description { format: FORMAT, kvm })?,
    )?;
    for name in ["kernel", "initrd", DESCRIPTION] {
        fs::rename(scratch.join(name), directory.join(name))?;
    }
    Ok(kvm)
}

fn bytes_of(command: &mut Command) -> Result<Vec<u8>> {
    let name = command.get_program().display().to_string();
    let output = command
        .env("LC_ALL", "C")
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run {name}"))?;
    ensure!(
        output.status.success(),
        "{name} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(output.stdout)
}

fn output_of(command: &mut Command) -> Result<String> {
    Ok(String::from_utf8_lossy(&bytes_of(command)?).into())
}

/// The programs, modules and kernel in a tree, by their plain names.
fn index(directory: &Path, files: &mut HashMap<String, PathBuf>) -> Result<()> {
    for entry in fs::read_dir(directory)? {
        let (entry_type, path) = entry.and_then(|entry| Ok((entry.file_type()?, entry.path())))?;
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        if entry_type.is_dir() {
            index(&path, files)?;
        } else if let Some((module, _)) = name.split_once(".ko") {
            files.insert(module.replace('-', "_"), path);
        } else if entry_type.is_file()
            && (name.starts_with("vmlinuz-") || (name == "busybox" && directory.ends_with("bin")))
        {
            files.insert(name.split('-').next().unwrap_or_default().into(), path);
        }
    }
    Ok(())
}

/// After those that it needs. One that is not among the files is built into the kernel.
fn add_module(
    name: &str,
    files: &HashMap<String, PathBuf>,
    busybox: &Path,
    modules: &mut Vec<(String, Vec<u8>)>,
) -> Result<()> {
    if modules.iter().any(|(added, _)| added == name) {
        return Ok(());
    }
    let Some(path) = files.get(name) else {
        return Ok(());
    };
    let is_packed = path.extension().is_some_and(|ending| ending == "xz");
    let code = if is_packed {
        bytes_of(Command::new(busybox).arg("xzcat").arg(path))?
    } else {
        fs::read(path)?
    };
    let needs = code
        .split(|byte| *byte == 0)
        .find_map(|text| text.strip_prefix(b"depends="))
        .unwrap_or_default();
    for needed in String::from_utf8_lossy(needs)
        .split(',')
        .filter(|needed| !needed.is_empty())
    {
        add_module(&needed.replace('-', "_"), files, busybox, modules)?;
    }
    modules.push((name.into(), code));
    Ok(())
}

fn init(modules: &[(String, Vec<u8>)]) -> String {
    let modules: Vec<_> = modules.iter().map(|(name, _)| name.as_str()).collect();
    format!(
        "#!/busybox sh
set -e
if [ -n \"$probe\" ]; then echo {PROBE_WORD}; /busybox reboot -f; fi
for module in {}; do /busybox insmod /$module.ko; done
/busybox ip link set lo up
/busybox ip link set eth0 up
/busybox ip address add {GUEST_NETWORK}.15/24 dev eth0
/busybox ip route add default via {GUEST_NETWORK}.2
/busybox hostname sandbox
/busybox mkdir -p /new
/busybox mount -t virtiofs root /new
cd /new
/busybox mount -t proc proc proc
/busybox mount -t sysfs sys sys
/busybox mount -t devtmpfs dev dev
/busybox mkdir dev/shm
/busybox ln -s /proc/self/fd dev/fd
for directory in dev/shm run/flame .{WORK}; do /busybox mount -t tmpfs tmp $directory; done
# /tmp is the guest's own too, but the worker may show files under it.
/busybox mkdir /shown
/busybox mount --bind tmp /shown
/busybox mount -t tmpfs tmp tmp
for entry in /shown/* /shown/.[!.]*; do
    [ -d \"$entry\" ] || continue
    /busybox mkdir \"tmp/${{entry##*/}}\"
    /busybox mount --bind \"$entry\" \"tmp/${{entry##*/}}\"
done
exec /busybox chroot . {HOME}/bin/{GUEST}
",
        modules.join(" ")
    )
}

/// One file of a cpio archive in the `newc` form, which is all that the kernel reads.
fn add_entry(archive: &mut Vec<u8>, name: &str, mode: usize, content: &[u8]) {
    let fields = [
        archive.len() + 1,
        mode,
        0,
        0,
        1,
        0,
        content.len(),
        0,
        0,
        0,
        0,
        name.len() + 1,
        0,
    ];
    let header = format!(
        "070701{}{name}\0",
        fields.map(|field| format!("{field:08x}")).concat()
    );
    for part in [header.as_bytes(), content] {
        archive.extend(part);
        archive.resize(archive.len().next_multiple_of(4), 0);
    }
}

/// On some machines /dev/kvm opens and the guest then hangs, so only a boot is proof.
fn boots_under_kvm(qemu: &Path, image: &Path) -> Result<bool> {
    let console = image.join("console");
    let mut guest = emulator(qemu, image, true, "probe=1")
        .args(["-m", "256M"])
        .stdout(fs::File::create(&console)?)
        .stderr(Stdio::null())
        .spawn()?;
    let give_up = Instant::now() + PROBE_LIMIT;
    while guest.try_wait()?.is_none() && Instant::now() < give_up {
        std::thread::sleep(Duration::from_millis(20));
    }
    let _ = guest.kill();
    guest.wait()?;
    Ok(String::from_utf8_lossy(&fs::read(console)?).contains(PROBE_WORD))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_image_of_format_1_is_read_and_a_newer_one_refused() {
        let image = tempfile::tempdir().unwrap();
        fs::write(image.path().join("image.json"), r#"{"format":1,"kvm":false}"#).unwrap();
        assert!(!uses_kvm(image.path()).unwrap());
        fs::write(image.path().join("image.json"), r#"{"format":2,"kvm":false}"#).unwrap();
        assert!(
            uses_kvm(image.path())
                .unwrap_err()
                .to_string()
                .contains("has format 2, and this Flame reads 1")
        );
    }
}
