//! `flmexec-service`: each task is a script, run as a new process in a new directory.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use flame_sdk::Payload;
use flame_sdk::service::{self, Failure, Service, TaskContext};
use flame_worker::python::Pythons;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

const SHELLS: [&str; 7] = ["sh", "bash", "zsh", "csh", "tcsh", "ksh", "fish"];
/// Each byte takes up to four in the JSON result, which must fit a task's output.
const MAX_STDOUT: u64 = (flame_sdk::MAX_PAYLOAD as u64 - 16) / 4;

#[derive(Serialize, Deserialize)]
pub struct Script {
    pub language: String,
    pub runtime: Option<String>,
    pub code: String,
    pub input: Option<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
pub struct Printed {
    pub data: Vec<u8>,
}

struct Exec {
    runtime: tokio::runtime::Runtime,
    pythons: Pythons,
}

pub fn serve() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    Ok(service::run(Exec { runtime, pythons: Pythons::new(&flame_wire::home::home()) })?)
}

impl Service for Exec {
    fn invoke(&mut self, task: &TaskContext<'_>) -> Result<Payload, Failure> {
        let script = serde_json::from_slice(task.input().ok_or("the task has no input")?)?;
        let data = self.runtime.block_on(self.run(script, task)).map_err(|error| format!("{error:#}"))?;
        Ok(Some(serde_json::to_vec(&Printed { data })?.into()))
    }
}

impl Exec {
    /// The script's exit status is ignored, as compatible clients expect.
    async fn run(&self, script: Script, task: &TaskContext<'_>) -> Result<Vec<u8>> {
        let directory = tempfile::tempdir()?;
        let mut command = self.command(&script, directory.path()).await?;
        // The script is not an instance, though it may be a client.
        command.env_remove(flame_wire::frame::SOCKET_VARIABLE).current_dir(directory.path()).process_group(0);
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn();
        let mut child =
            spawned.with_context(|| format!("cannot run {}", command.as_std().get_program().display()))?;
        let group = Pid::from_raw(child.id().context("the script has no process")?.cast_signed());
        let (mut stdin, stdout) =
            child.stdin.take().zip(child.stdout.take()).context("the script has no pipes")?;

        let mut printed = Vec::new();
        let feed = async move { drop(stdin.write_all(&script.input.unwrap_or_default()).await) };
        let read = async {
            let size = stdout.take(MAX_STDOUT + 1).read_to_end(&mut printed).await?;
            ensure!(
                size as u64 <= MAX_STDOUT,
                "the script printed more than {MAX_STDOUT} bytes; put large results in the object cache"
            );
            let status = child.wait().await?;
            // In a sandbox nothing else sends it, and a shell reports it as a status.
            let is_killed = std::os::unix::process::ExitStatusExt::signal(&status) == Some(9)
                || status.code() == Some(128 + 9);
            let is_isolated = flame_wire::home::variable(flame_wire::security::RELAY_VARIABLE).is_some();
            ensure!(
                !(is_killed && is_isolated),
                "the script was killed by SIGKILL, most likely because it ran out of memory; ask for more with `resreq`"
            );
            Ok(status)
        };
        let stopped = async {
            while !task.should_stop() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        let feeding = tokio::spawn(feed);
        let finished = tokio::select! {
            finished = read => finished,
            () = stopped => Err(anyhow::anyhow!("the script was stopped")),
        };
        feeding.abort();
        if finished.is_err() {
            let _ = killpg(group, Signal::SIGKILL);
        }
        finished.map(|_| printed)
    }

    async fn command(&self, script: &Script, directory: &Path) -> Result<Command> {
        let (mut command, file) = match script.language.to_ascii_lowercase().as_str() {
            "shell" => {
                let shell = script.runtime.as_deref().unwrap_or("bash");
                let name = shell.strip_prefix("/usr/bin/").or(shell.strip_prefix("/bin/")).unwrap_or(shell);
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
        let version = script.runtime.clone().or(flame_wire::home::variable("FLAME_PYTHON_VERSION"));
        let python = self.pythons.with_version(version.as_deref()).await?;
        let mut command = Command::new(&python.executable);
        // Only a script that lists its own dependencies needs uv, which takes longer to start.
        if script.code.lines().any(|line| line.trim_end() == "# /// script") {
            command = Command::new(self.pythons.uv().await?);
            command.args(["run", "--quiet", "--no-project", "--python"]).arg(&python.executable);
            command.envs(self.pythons.uv_variables());
        }
        let inherited = std::env::var_os("PYTHONPATH").unwrap_or_default();
        let path = python
            .site
            .into_iter()
            .chain(std::env::split_paths(&inherited).filter(|it| !it.as_os_str().is_empty()));
        command.env("PYTHONPATH", std::env::join_paths(path)?).env("FLAME_PYTHON_VERSION", python.version);
        Ok(command)
    }
}
