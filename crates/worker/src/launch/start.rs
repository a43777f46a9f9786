//! Carrying out a plan.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use flame_core::Isolation;
use tokio::net::UnixListener;

use super::directories::{Cleanup, InstancePaths};
use super::plan::{Plan, Root, Runtime};
use super::{Launch, Launcher};
use crate::isolation::{Isolated, Sandbox, inside};
use crate::process::{Pipes, Process, Readers};

/// A process that has been told nothing of its session yet.
pub(crate) struct Started {
    pub process: Process,
    pub sockets: Sockets,
    pub output: Readers,
    pub relay: Option<UnixListener>,
    pub cleanup: Cleanup,
}

/// A native service connects to the first. A compatible one listens on the second.
pub(crate) struct Sockets {
    pub native: UnixListener,
    pub grpc: PathBuf,
    /// What connects is a microVM's bridge, which cannot share the board.
    pub is_remote: bool,
}

impl Launcher {
    pub async fn start(self: &Arc<Self>, launch: &Arc<Launch>) -> Result<Started> {
        ensure!(
            launch.plan.runtime != Runtime::Missing,
            "the application has no command"
        );
        match launch.plan.spare_linger {
            Some(linger) => self.take_spare(launch, linger).await,
            None => self.start_now(&launch.plan).await,
        }
    }

    pub(super) async fn start_now(&self, plan: &Plan) -> Result<Started> {
        match &plan.root {
            Root::Worker => self.start_on_worker(plan).await,
            Root::Isolated(sandbox) => self.start_isolated(plan, sandbox.clone()).await,
        }
    }

    async fn start_on_worker(&self, plan: &Plan) -> Result<Started> {
        let paths = self.directories.for_new_instance();
        let cleanup = Cleanup(Some(paths.clone()));
        let program = plan.program(&paths);
        let native = listen(&paths.native_socket)?;
        let (output, pipes) = Pipes::new()?;
        for directory in [&program.directory, &paths.scratch] {
            std::fs::create_dir_all(directory)
                .with_context(|| format!("cannot create {}", directory.display()))?;
        }
        let process = match plan.runtime {
            Runtime::Flamepy { .. } => self.templates.fork(&program, &self.home, pipes).await?,
            Runtime::Command { .. } | Runtime::Shim { .. } | Runtime::Missing => {
                Process::spawn(&program, pipes)?
            }
        };
        let sockets = Sockets {
            native,
            grpc: paths.grpc_socket,
            is_remote: false,
        };
        Ok(Started {
            process,
            sockets,
            output,
            relay: None,
            cleanup,
        })
    }

    async fn start_isolated(&self, plan: &Plan, mut sandbox: Sandbox) -> Result<Started> {
        // Once they are mounted in the sandbox, the sockets need no name outside it.
        let directory = tempfile::tempdir_in(&self.directories.sockets)?;
        let native_path = directory.path().join("native");
        let relay_path = directory.path().join("relay");
        let native = listen(&native_path)?;
        let relay = listen(&relay_path)?;
        sandbox.mounted.push((native_path, inside::NATIVE_SOCKET));
        sandbox.mounted.push((relay_path, inside::RELAY_SOCKET));

        let (output, pipes) = Pipes::new()?;
        let program = plan.program(&InstancePaths::in_a_sandbox());
        let Isolated { process, root } = self
            .isolator
            .spawn(&sandbox, plan.limits, &program, pipes)
            .await?;
        let grpc = root
            .map(|root| root.join(inside::GRPC_SOCKET.trim_start_matches('/')))
            .unwrap_or_default();
        let sockets = Sockets {
            native,
            grpc,
            is_remote: sandbox.isolation == Isolation::Microvm,
        };
        Ok(Started {
            process,
            sockets,
            output,
            relay: Some(relay),
            cleanup: Cleanup(None),
        })
    }
}

fn listen(path: &Path) -> Result<UnixListener> {
    UnixListener::bind(path).with_context(|| format!("cannot listen on {}", path.display()))
}
