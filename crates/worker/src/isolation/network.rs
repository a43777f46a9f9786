//! Outbound connections for a sandbox, made on its behalf by slirp4netns.

use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, bail};
use tokio::io::AsyncReadExt;
use tokio::process::{Child, Command};

pub(super) const NAME_SERVER: &str = "10.0.2.3";

pub(super) fn find() -> Result<PathBuf> {
    super::find_tool("slirp4netns").context(
        "this worker cannot give an isolated program the network: install slirp4netns (`apt install \
         slirp4netns`)",
    )
}

/// It lasts until the result is dropped, or the worker dies.
pub(super) async fn connect(slirp: PathBuf, sandbox: i32) -> Result<Child> {
    let mut command = Command::new(slirp);
    command.args([
        "--configure",
        "--mtu=65520",
        "--disable-host-loopback",
        "--enable-seccomp",
        "--exit-fd=0",
        "--ready-fd=1",
    ]);
    command
        .args([&sandbox.to_string(), "tap0"])
        .env_clear()
        .kill_on_drop(true);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context("cannot run slirp4netns")?;
    let (mut ready, mut complaints) = child
        .stdout
        .take()
        .zip(child.stderr.take())
        .context("slirp4netns has no pipes")?;
    let mut said = Vec::new();
    ready.read_to_end(&mut said).await?;
    if !said.ends_with(b"1") {
        said.clear();
        complaints.read_to_end(&mut said).await?;
        // Its own words for this are cut short before they name the cause.
        let tun = std::fs::File::options()
            .read(true)
            .write(true)
            .open("/dev/net/tun");
        tun.context("the worker's user must be able to open /dev/net/tun, to give a sandbox the network")?;
        bail!(
            "slirp4netns cannot connect the sandbox: {}",
            String::from_utf8_lossy(&said).trim()
        );
    }
    tokio::spawn(async move { tokio::io::copy(&mut complaints, &mut tokio::io::sink()).await });
    Ok(child)
}
