//! `flmadm`.

mod certs;
mod install;
mod join;
mod prefix;
mod python;
mod uninstall;
mod units;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::CommandFactory;
use flame_config::ClusterConfig;

use crate::output::{self, say};

/// Install Flame on a machine, and set up its certificates and microVMs
#[derive(clap::Parser)]
#[command(name = "flmadm", version, arg_required_else_help = true)]
pub struct Adm {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Install or upgrade Flame under a prefix, with systemd units
    Install(install::Install),
    /// Remove an installation, after a backup
    Uninstall(uninstall::Uninstall),
    /// Make the cluster's authority and certificates
    #[command(subcommand)]
    Certs(certs::Certs),
    /// Print the command with which another machine joins as a worker
    Token(join::Token),
    /// Get a worker's certificate with a join token, and run the worker
    Join(join::Join),
    /// Prepare this machine for `isolation: microvm`
    #[command(subcommand)]
    Microvm(Microvm),
    /// Print a shell's completion script
    Completion { shell: clap_complete::Shell },
}

#[derive(clap::Subcommand)]
enum Microvm {
    /// Build the guest's image from Debian's packages
    Build {
        /// [default: cluster.isolation.microvm_image, else $FLAME_HOME/microvm]
        #[arg(long)]
        dir: Option<PathBuf>,
        /// Do not try KVM, and always emulate
        #[arg(long)]
        no_kvm: bool,
    },
}

impl Adm {
    pub async fn run(self) -> Result<()> {
        match self.command {
            Command::Install(install) => install.run().await,
            Command::Uninstall(uninstall) => uninstall.run(),
            Command::Certs(certs) => certs.run(),
            Command::Token(token) => token.run().await,
            Command::Join(join) => join.run().await,
            Command::Microvm(Microvm::Build { dir, no_kvm }) => {
                let directory = dir.map_or_else(
                    || ClusterConfig::load(None).map(|config| config.isolation.microvm_image),
                    Ok,
                )?;
                if !flame_worker::isolation::image::build(&directory, !no_kvm)? {
                    eprintln!("warning: without KVM, microVMs run under software emulation, which is slow");
                }
                say(format_args!("The microVM image is in {}.", directory.display()))
            }
            Command::Completion { shell } => output::completion(shell, Self::command()),
        }
    }
}

/// Runs a program to its end. Its output is shown only if it fails.
fn execute(command: &mut std::process::Command) -> Result<()> {
    let name = command.get_program().display().to_string();
    let output = command
        .stdin(std::process::Stdio::null())
        .output()
        .with_context(|| format!("cannot run {name}"))?;
    ensure!(
        output.status.success(),
        "{name} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}
