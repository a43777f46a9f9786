//! Workers as Slurm jobs.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flame_config::SlurmConfig;
use flame_core::Resources;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::source::{Job, Source};

const COMMAND_LIMIT: Duration = Duration::from_secs(60);

pub struct Slurm {
    pub config: SlurmConfig,
    pub resources: Resources,
    pub prefix: String,
    pub logs: PathBuf,
}

async fn output_of(program: &str, arguments: &[String], input: &str) -> Result<String> {
    let mut command = Command::new(program);
    // A job inherits the environment, and a worker needs neither of these.
    command
        .args(arguments)
        .env_remove("FLAME_API_KEY")
        .env_remove("FLAME_STORAGE")
        .kill_on_drop(true);
    let spawned = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child = spawned.with_context(|| format!("cannot run {program}"))?;
    if let Some(mut stdin) = child.stdin.take() {
        let _ = stdin.write_all(input.as_bytes()).await;
    }
    let output = tokio::time::timeout(COMMAND_LIMIT, child.wait_with_output())
        .await
        .with_context(|| format!("{program} did not finish"))??;
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; ")
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// Reads `[days-][hours:]minutes:seconds`. A job with no limit has a word there.
fn time_left(text: &str) -> Option<Duration> {
    let (days, clock) = text.split_once('-').unwrap_or(("0", text));
    let seconds = clock
        .split(':')
        .try_fold(0, |sum: u64, part| Some(sum * 60 + part.parse::<u64>().ok()?))?;
    Some(Duration::from_secs(days.parse::<u64>().ok()? * 86_400 + seconds))
}

fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

impl Source for Slurm {
    const NAME: &str = "Slurm";
    const PACE: Duration = Duration::from_secs(2);

    async fn jobs(&mut self) -> Result<Vec<Job>> {
        let arguments = [
            "--me",
            "--noheader",
            "--states=PENDING,CONFIGURING,RUNNING,SUSPENDED",
            "--format=%j|%T|%L|%r",
        ];
        let listing = output_of("squeue", &arguments.map(String::from), "").await?;
        let job = |line: &str| match line.splitn(4, '|').collect::<Vec<_>>()[..] {
            [name, state, left, reason] if name.starts_with(&self.prefix) => Some(Job {
                name: name.into(),
                waits_because: (state != "RUNNING").then(|| format!("{state} ({reason})")),
                is_ending: state == "RUNNING"
                    && time_left(left).is_some_and(|left| left <= self.config.drain_before),
            }),
            _ => None,
        };
        Ok(listing.lines().filter_map(job).collect())
    }

    fn cause_of_end(&mut self, name: &str) -> String {
        format!("its own log, {}/{name}.log, says why", self.logs.display())
    }

    async fn request(&mut self, name: &str, command: &[String]) -> Result<()> {
        flame_config::home::create_private(&self.logs)?;
        let Resources { cpu, memory, gpu } = self.resources;
        let seconds = self.config.time_limit.as_secs();
        let mut arguments = vec![
            format!("--job-name={name}"),
            format!("--cpus-per-task={cpu}"),
            format!("--mem={}M", memory.div_ceil(1 << 20)),
            format!("--time={}:{:02}", seconds / 60, seconds % 60),
            format!("--chdir={}", self.logs.display()),
        ];
        arguments.extend(["--output=%x.log", "--nodes=1", "--ntasks=1", "--no-requeue"].map(String::from));
        if gpu > 0 {
            arguments.push(format!("--gres=gpu:{gpu}"));
        }
        arguments.extend(
            self.config
                .partition
                .iter()
                .map(|partition| format!("--partition={partition}")),
        );
        arguments.extend(self.config.arguments.clone());
        let words: Vec<_> = command.iter().map(|word| quoted(word)).collect();
        output_of(
            "sbatch",
            &arguments,
            &format!("#!/bin/sh\nexec {}\n", words.join(" ")),
        )
        .await
        .map(drop)
    }

    async fn release(&mut self, name: &str) -> Result<()> {
        output_of("scancel", &["--me".into(), format!("--name={name}")], "")
            .await
            .map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_form_of_time_left() {
        let seconds = ["0:09", "59:00", "1:00:01", "2-00:00:03", "UNLIMITED", "INVALID"]
            .map(|text| time_left(text).map(|left| left.as_secs()));
        assert_eq!(
            seconds,
            [Some(9), Some(3540), Some(3601), Some(172_803), None, None]
        );
    }

    #[test]
    fn a_word_reaches_the_job_as_it_is() {
        let word = "it's $HOME `x` \\ \n";
        let echoed = std::process::Command::new("sh")
            .args(["-c", &format!("printf %s {}", quoted(word))])
            .output()
            .unwrap();
        assert_eq!(echoed.stdout, word.as_bytes());
    }
}
