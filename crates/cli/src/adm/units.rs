//! systemd's units for the three servers.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use flame_config::home::write_file;

use super::execute;
use super::python::Site;

pub const DEFAULT_UNIT_DIRECTORY: &str = "/etc/systemd/system";
const START_LIMIT: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Server {
    Manager,
    Cache,
    Worker,
}

impl Server {
    /// In the order in which they start.
    pub const ALL: [Self; 3] = [Self::Manager, Self::Cache, Self::Worker];

    pub fn log(self) -> &'static str {
        match self {
            Self::Manager => "fsm.log",
            Self::Cache => "foc.log",
            Self::Worker => "fem.log",
        }
    }

    /// Its unit's, and its program's.
    pub fn name(self) -> &'static str {
        match self {
            Self::Manager => "flame-session-manager",
            Self::Cache => "flame-object-cache",
            Self::Worker => "flame-executor-manager",
        }
    }
}

pub struct Units<'a> {
    pub directory: &'a Path,
    pub prefix: &'a Path,
}

fn systemctl(arguments: &[&str]) -> Result<()> {
    execute(Command::new("systemctl").args(arguments))
}

impl Units<'_> {
    fn path(&self, server: Server) -> PathBuf {
        self.directory.join(format!("{}.service", server.name()))
    }

    /// Whether systemd runs here and reads this directory.
    fn are_live(&self) -> bool {
        self.directory == DEFAULT_UNIT_DIRECTORY && Path::new("/run/systemd/system").exists()
    }

    fn start_line(&self, server: Server) -> String {
        format!(
            "ExecStart={0}/bin/{1} --config {0}/conf/flame-cluster.yaml",
            self.prefix.display(),
            server.name()
        )
    }

    fn is_ours(&self, server: Server) -> bool {
        std::fs::read_to_string(self.path(server)).is_ok_and(|unit| unit.contains(&self.start_line(server)))
    }

    pub fn check_free(&self, server: Server) -> Result<()> {
        let path = self.path(server);
        ensure!(
            !path.exists() || self.is_ours(server),
            "{} belongs to another installation; --force replaces it",
            path.display()
        );
        Ok(())
    }

    pub fn write(&self, server: Server, user: &str, python: Option<&Site>) -> Result<()> {
        let prefix = self.prefix.display();
        let start = self.start_line(server);
        let log = server.log();
        let (what, after, directory, mut more) = match server {
            Server::Manager => ("control plane", "", "", String::new()),
            Server::Cache => ("object cache", "", "", "MemoryMax=12G\n".into()),
            // It stops its own instances, and makes control groups for their sandboxes.
            Server::Worker => (
                "worker",
                " flame-session-manager.service",
                "/work",
                "KillMode=mixed\nDelegate=yes\nOOMPolicy=continue\n".into(),
            ),
        };
        if server == Server::Worker
            && let Some(Site {
                interpreter,
                packages,
                ..
            }) = python
        {
            more += &format!(
                "Environment=FLAME_PYTHON={}\nEnvironment=PYTHONPATH={}\n",
                interpreter.display(),
                packages.display()
            );
        }
        let unit = format!(
            "[Unit]
Description=Flame {what}
After=network.target{after}

[Service]
Type=simple
User={user}
Environment=RUST_LOG=info
Environment=FLAME_HOME={prefix}
WorkingDirectory={prefix}{directory}
{start}
Restart=on-failure
RestartSec=5
LimitNOFILE=65536
StandardOutput=append:{prefix}/logs/{log}
StandardError=append:{prefix}/logs/{log}
{more}
[Install]
WantedBy=multi-user.target
"
        );
        Ok(write_file(&self.path(server), unit.as_bytes(), 0o644)?)
    }

    /// One that is running is restarted, so that an upgrade takes effect.
    pub fn finish(&self, to_start: &[Server]) -> Result<()> {
        if self.are_live() || !to_start.is_empty() {
            systemctl(&["daemon-reload"])?;
        }
        for name in to_start.iter().map(|server| server.name()) {
            systemctl(&["enable", name])?;
            systemctl(&["restart", name])?;
            let give_up = Instant::now() + START_LIMIT;
            while systemctl(&["is-active", name]).is_err() {
                ensure!(
                    Instant::now() < give_up,
                    "{name} did not start in {} s; its log is in {}/logs",
                    START_LIMIT.as_secs(),
                    self.prefix.display()
                );
                std::thread::sleep(Duration::from_millis(200));
            }
        }
        Ok(())
    }

    /// Only those of this prefix.
    pub fn remove(&self) -> Result<()> {
        for server in Server::ALL
            .into_iter()
            .rev()
            .filter(|server| self.is_ours(*server))
        {
            if self.are_live() {
                systemctl(&["disable", "--now", server.name()])?;
            }
            std::fs::remove_file(self.path(server))
                .with_context(|| format!("cannot remove {}", self.path(server).display()))?;
        }
        self.finish(&[])
    }
}
