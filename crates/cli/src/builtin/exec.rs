//! `flmexec-service`: each task is a script, run as a new process in a new directory.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use flame_sdk::Payload;
use flame_sdk::service::{self, Failure, Service, SessionContext, TaskContext};
use flame_wire::surroundings::Surroundings;
use flame_worker::python::Pythons;
use serde::{Deserialize, Serialize};
use tokio::process::Command;

use super::script_process::{self, Ended};

const SHELLS: [&str; 7] = ["sh", "bash", "zsh", "csh", "tcsh", "ksh", "fish"];

#[derive(Default, Serialize, Deserialize)]
pub struct Script {
    pub language: String,
    pub runtime: Option<String>,
    pub code: String,
    pub input: Option<Vec<u8>>,
    /// In seconds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeout: Option<f64>,
    /// Asks for a [`Report`] in place of [`Printed`], which is all that compatible clients expect.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub report: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Printed {
    pub data: Vec<u8>,
}

/// The two streams are in base64.
#[derive(Serialize)]
struct Report {
    stdout: String,
    stderr: String,
    /// Minus the number of the signal that ended the script, if one did.
    exit_code: i32,
    timed_out: bool,
}

struct Exec {
    runtime: tokio::runtime::Runtime,
    pythons: Pythons,
}

pub fn serve() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    Ok(service::run(Exec {
        runtime,
        pythons: Pythons::new(&flame_config::home::home()),
    })?)
}

fn is_isolated() -> bool {
    flame_config::home::variable(flame_wire::security::RELAY_VARIABLE).is_some()
}

impl Service for Exec {
    fn enter(&mut self, session: &SessionContext) -> Result<(), Failure> {
        if !is_isolated() {
            // SAFETY: no script has run yet, so this service has one thread.
            unsafe { Surroundings::adopt(&session.tokens) }?;
        }
        Ok(())
    }

    fn invoke(&mut self, task: &TaskContext<'_>) -> Result<Payload, Failure> {
        let script: Script = serde_json::from_slice(task.input().ok_or("the task has no input")?)?;
        let wants_report = script.report;
        let ended = self
            .runtime
            .block_on(self.run(script, task))
            .map_err(|error| format!("{error:#}"))?;
        let output = if wants_report {
            serde_json::to_vec(&Report {
                stdout: BASE64_STANDARD.encode(ended.stdout),
                stderr: BASE64_STANDARD.encode(ended.stderr),
                exit_code: ended.status.code().unwrap_or(-ended.status.signal().unwrap_or(1)),
                timed_out: ended.timed_out,
            })?
        } else if ended.timed_out {
            return Err("the script ran for longer than its timeout".into());
        } else {
            serde_json::to_vec(&Printed { data: ended.stdout })?
        };
        Ok(Some(output.into()))
    }
}

impl Exec {
    /// A script that fails is no failure of its task, as compatible clients expect.
    async fn run(&self, script: Script, task: &TaskContext<'_>) -> Result<Ended> {
        let timeout = match script.timeout {
            Some(seconds) => Duration::try_from_secs_f64(seconds).context("the timeout is invalid")?,
            None => Duration::MAX,
        };
        let directory = tempfile::tempdir()?;
        let mut command = self.command(&script, directory.path()).await?;
        // The script is not an instance, though it may be a client.
        command.env_remove(flame_wire::frame::SOCKET_VARIABLE);
        if script.timeout.is_some() {
            // Python would lose what it had printed when it is killed.
            command.env("PYTHONUNBUFFERED", "1");
        }
        let input = script.input.unwrap_or_default();
        let ended = script_process::run(command, directory, input, timeout, task).await?;
        // In a sandbox nothing else sends it, and a shell reports it as a status.
        let is_killed = ended.status.signal() == Some(9) || ended.status.code() == Some(128 + 9);
        if is_killed && !ended.timed_out && is_isolated() {
            bail!(
                "the script was killed by SIGKILL, most likely because it ran out of memory; ask for more \
                 with `resreq`"
            );
        }
        Ok(ended)
    }

    async fn command(&self, script: &Script, directory: &Path) -> Result<Command> {
        let (mut command, file) = match script.language.to_ascii_lowercase().as_str() {
            "shell" => {
                let shell = script.runtime.as_deref().unwrap_or("bash");
                let name = shell
                    .strip_prefix("/usr/bin/")
                    .or(shell.strip_prefix("/bin/"))
                    .unwrap_or(shell);
                ensure!(SHELLS.contains(&name), "Unsupported shell runtime: {shell}");
                (Command::new(shell), "main.sh")
            }
            "python" => (self.python(script).await?, "main.py"),
            _ => bail!("Unsupported language: {}", script.language),
        };
        std::fs::write(directory.join(file), &script.code)?;
        command.arg(file);
        Ok(command)
    }

    async fn python(&self, script: &Script) -> Result<Command> {
        let version = script
            .runtime
            .clone()
            .or(flame_config::home::variable("FLAME_PYTHON_VERSION"));
        let python = self.pythons.with_version(version.as_deref()).await?;
        let mut command = Command::new(&python.executable);
        // Only a script that lists its own dependencies needs uv, which takes longer to start.
        if script.code.lines().any(|line| line.trim_end() == "# /// script") {
            command = Command::new(self.pythons.uv().await?);
            command
                .args(["run", "--quiet", "--no-project", "--python"])
                .arg(&python.executable);
            command.envs(self.pythons.uv_variables());
        }
        let inherited = std::env::var_os("PYTHONPATH").unwrap_or_default();
        let path = python
            .site
            .into_iter()
            .chain(std::env::split_paths(&inherited).filter(|it| !it.as_os_str().is_empty()));
        command
            .env("PYTHONPATH", std::env::join_paths(path)?)
            .env("FLAME_PYTHON_VERSION", python.version);
        Ok(command)
    }
}
