//! What a sandbox is made of.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tokio::process::Command;

use super::inside::{AGENT, GUEST, GUEST_ROOT, HOME, IMAGE, WORK};
use super::instructions::Machine;
use super::{Isolator, Limits, Sandbox, find_tool, network};
use crate::node::OWN_PROGRAMS;

/// Where the distribution's programs and libraries are. All but the first may be symlinks into it.
const SYSTEM: [&str; 7] = ["/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32"];
/// Only what programs need in order to start, since the rest of /etc has the machine's secrets.
const SETTINGS: [&str; 11] = [
    "/etc/alternatives",
    "/etc/ca-certificates",
    "/etc/fonts",
    "/etc/ld.so.cache",
    "/etc/localtime",
    "/etc/os-release",
    "/etc/pki/ca-trust",
    "/etc/pki/tls/certs",
    "/etc/protocols",
    "/etc/services",
    "/etc/ssl/certs",
];

enum Mount {
    ReadOnly,
    Writable,
    /// Flame's own state, where something that is shown holds it.
    Hidden,
}

struct Builder {
    command: Command,
    /// Where the tree that is being laid out begins.
    root: &'static str,
}

pub(super) fn command(
    isolator: &Isolator,
    sandbox: &Sandbox,
    limits: Limits,
    machine: Option<&Machine>,
) -> Result<Command> {
    let bwrap = find_tool("bwrap")
        .context("this worker cannot isolate instances: install bubblewrap (`apt install bubblewrap`)")?;
    let mut builder = Builder {
        command: Command::new(bwrap),
        root: "",
    };
    builder.command.env_clear().kill_on_drop(true).args([
        "--unshare-all",
        "--unshare-user",
        "--die-with-parent",
        "--new-session",
    ]);
    // User 0 has no capabilities here. Any other would put the network in a namespace that slirp4netns
    // cannot enter.
    builder.command.args([
        "--as-pid-1",
        "--uid",
        "0",
        "--gid",
        "0",
        "--hostname",
        "sandbox",
        "--cap-drop",
        "ALL",
    ]);
    builder.command.args(["--proc", "/proc", "--dev", "/dev"]);
    for directory in ["/tmp", "/dev/shm", WORK, "/run/flame"] {
        builder
            .command
            .args(["--size", &limits.memory.to_string(), "--tmpfs", directory]);
    }
    builder.lay_out(isolator, sandbox, machine.is_none());
    for (own, seen) in &sandbox.mounted {
        builder.add("--ro-bind", Some(own), seen);
    }
    if let Some(machine) = machine {
        // virtiofsd confines itself, which takes these. They hold only inside the sandbox.
        builder.command.args(["--cap-add", "ALL", "--tmpfs", "/var/run"]);
        builder.add("--ro-bind", Some(&isolator.config.microvm_image), IMAGE);
        for program in [&machine.qemu, &machine.file_server]
            .into_iter()
            .filter(|path| !path.starts_with("/usr"))
        {
            builder.add("--ro-bind", Some(program), program);
        }
        if machine.uses_kvm {
            builder.add("--dev-bind", Some("/dev/kvm".as_ref()), "/dev/kvm");
        }
        builder.root = GUEST_ROOT;
        for directory in ["/proc", "/dev", "/sys", "/tmp", WORK, "/run/flame"] {
            builder.add("--dir", None, directory);
        }
        builder.lay_out(isolator, sandbox, true);
    }
    // The kernel lets a root worker's sandbox write /proc/sys, whatever its capabilities.
    builder.command.args([
        "--remount-ro",
        "/proc",
        "--remount-ro",
        "/dev",
        "--remount-ro",
        "/",
        "--chdir",
        WORK,
        "--",
        &format!("{HOME}/bin/{AGENT}"),
    ]);
    Ok(builder.command)
}

impl Builder {
    fn add(&mut self, flag: &str, source: Option<&Path>, target: impl AsRef<OsStr>) {
        let mut inside = std::ffi::OsString::from(self.root);
        inside.push(target);
        self.command.arg(flag).args(source).arg(inside);
    }

    fn lay_out(&mut self, isolator: &Isolator, sandbox: &Sandbox, is_for_the_program: bool) {
        // In the order of their paths, so that each goes on top of those that contain it.
        let mut mounts = BTreeMap::<PathBuf, Mount>::new();
        for path in SYSTEM.map(Path::new) {
            match path.read_link() {
                Ok(target) => self.add("--symlink", Some(&target), path),
                Err(_) => {
                    mounts.insert(path.into(), Mount::ReadOnly);
                }
            }
        }
        mounts.extend(SETTINGS.map(|path| (path.into(), Mount::ReadOnly)));
        if is_for_the_program {
            let shown = sandbox.read_only.iter().chain(&isolator.config.read_only);
            mounts.extend(shown.map(|path| (through_system_symlinks(path), Mount::ReadOnly)));
            mounts.extend(
                sandbox
                    .writable
                    .iter()
                    .map(|path| (path.clone(), Mount::Writable)),
            );
        }
        for private in &isolator.private_paths {
            if mounts.keys().any(|shown| private.starts_with(shown)) {
                mounts.insert(private.clone(), Mount::Hidden);
            }
        }
        let mut hidden = Vec::new();
        for (path, mount) in &mounts {
            let outer = path.ancestors().skip(1).find_map(|outer| mounts.get(outer));
            match mount {
                Mount::ReadOnly if matches!(outer, Some(Mount::ReadOnly)) => {}
                Mount::ReadOnly => self.add("--ro-bind-try", Some(path), path),
                Mount::Writable => self.add("--bind", Some(path), path),
                Mount::Hidden if matches!(outer, Some(Mount::Hidden)) => {}
                Mount::Hidden if path.is_dir() => {
                    self.add("--tmpfs", None, path);
                    hidden.push(path);
                }
                Mount::Hidden if path.exists() => self.add("--ro-bind", Some("/dev/null".as_ref()), path),
                Mount::Hidden => {}
            }
        }
        for path in hidden {
            self.add("--remount-ro", None, path);
        }

        for (name, _) in settings_of_its_own() {
            self.add(
                "--ro-bind",
                Some(&isolator.settings.join(name)),
                format!("/etc/{name}"),
            );
        }
        self.add(
            "--ro-bind",
            Some(&isolator.executable),
            format!("{HOME}/bin/flame"),
        );
        self.add(
            "--ro-bind-try",
            Some(&isolator.home.join("bin/uv")),
            format!("{HOME}/bin/uv"),
        );
        for name in OWN_PROGRAMS.into_iter().chain([AGENT, GUEST]) {
            self.add("--symlink", Some("flame".as_ref()), format!("{HOME}/bin/{name}"));
        }
    }
}

/// `/bin/x` is mounted as `/usr/bin/x` where `/bin` is a symlink.
fn through_system_symlinks(path: &Path) -> PathBuf {
    let under = |top: &str| {
        Some(
            Path::new("/")
                .join(Path::new(top).read_link().ok()?)
                .join(path.strip_prefix(top).ok()?),
        )
    };
    SYSTEM.into_iter().find_map(under).unwrap_or_else(|| path.into())
}

/// Files of /etc that a sandbox gets in place of the machine's. The worker keeps them in its directory.
pub(super) fn settings_of_its_own() -> [(&'static str, String); 4] {
    [
        (
            "passwd",
            format!("sandbox:x:0:0::{WORK}:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n"),
        ),
        ("group", "sandbox:x:0:\nnogroup:x:65534:\n".into()),
        ("resolv.conf", format!("nameserver {}\n", network::NAME_SERVER)),
        (
            "hosts",
            "127.0.0.1 localhost sandbox\n".to_owned()
                + &std::fs::read_to_string("/etc/hosts").unwrap_or_default(),
        ),
    ]
}
