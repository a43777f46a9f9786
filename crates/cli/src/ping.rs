//! `flmping`.

use anyhow::{Context, Result, ensure};
use flame_sdk::{Resources, SessionSpec};

use crate::builtin::ping::{Reply, Request};
use crate::{batch, output};

/// Run empty tasks, to check or measure a cluster
#[derive(clap::Parser)]
#[command(name = "flmping", version)]
pub struct Ping {
    /// How many tasks to run
    #[arg(short, long, default_value_t = 10)]
    task_num: usize,
    /// Milliseconds that each task sleeps
    #[arg(short, long)]
    duration: Option<u64>,
    /// Memory that each task fills, such as 10MB or 1GiB
    #[arg(short, long, value_parser = memory_size)]
    memory: Option<u64>,
    /// Text to send as the session's common data
    #[arg(short, long)]
    common_data: Option<String>,
    /// The session's priority; higher goes first
    #[arg(short = 'P', long, default_value_t = 0)]
    priority: u32,
    /// What each instance reserves, such as cpu=1,mem=1g
    #[arg(short, long)]
    resreq: Option<Resources>,
    /// Print the throughput in place of each result
    #[arg(short, long)]
    perf: bool,
    #[command(flatten)]
    confinement: crate::confinement::Confinement,
}

/// Here alone `MB` is decimal, and `MiB` binary.
fn memory_size(text: &str) -> Result<u64> {
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(
        lower
            .find(|c: char| c.is_ascii_alphabetic())
            .unwrap_or(lower.len()),
    );
    let unit = unit.strip_suffix('b').unwrap_or(unit);
    let (prefix, base) = unit
        .strip_suffix('i')
        .map_or((unit, 1000.0), |prefix| (prefix, 1024.0_f64));
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix);
    let (number, power) = number
        .trim()
        .parse::<f64>()
        .ok()
        .filter(|it| *it >= 0.0)
        .zip(power)
        .context("expected a size such as 10MB or 1GiB")?;
    Ok((number * base.powi(power as i32)) as u64)
}

impl Ping {
    pub async fn run(self) -> Result<()> {
        let spec = SessionSpec {
            common_data: self
                .common_data
                .map(|value| serde_json::json!({"value": value}).to_string().into()),
            priority: self.priority,
            resources: self.resreq,
            ..self.confinement.session("flmping")
        };
        let request = Request {
            duration: self.duration,
            memory: self.memory,
        };
        let input = (request != Request::default())
            .then(|| serde_json::to_vec(&request))
            .transpose()?;
        let mut rows = Vec::new();
        let mut failed = 0;
        let mut first_error = None;
        let take = |result: flame_sdk::Result<flame_sdk::Payload>| {
            if let Err(error) = &result {
                failed += 1;
                first_error.get_or_insert_with(|| error.clone());
            }
            if !self.perf {
                rows.push(match result {
                    Ok(output) => (
                        "Succeed",
                        serde_json::from_slice::<Reply>(&output.unwrap_or_default())?.message,
                    ),
                    Err(error) if error.code == flame_sdk::ErrorCode::Cancelled => {
                        ("Cancelled", format!("code <4>: {error}"))
                    }
                    Err(error) => ("Failed", format!("code <3>: {error}")),
                });
            }
            Ok(())
        };
        let client = crate::client::connect(None).await?;
        let (session, took) = batch::run(&client, spec, input.map(Into::into), self.task_num, take).await?;

        let total = self.task_num;
        if self.perf {
            let rule = "=".repeat(60);
            let seconds = took.as_secs_f64();
            let succeeded = total - failed;
            output::say(format_args!("{rule}\nBENCHMARK RESULTS\n{rule}"))?;
            output::say(format_args!(
                "Duration:        {seconds:.2}s\nSucceeded:       {succeeded}/{total}\nFailed:          \
                 {failed}"
            ))?;
            output::say(format_args!(
                "Throughput:      {:.2} tasks/sec\n{rule}",
                succeeded as f64 / seconds
            ))?;
        } else {
            let rows = (1..).zip(rows).map(|(task, (state, text)): (u64, _)| {
                [session.clone(), task.to_string(), state.into(), text]
            });
            output::table(["Session", "Task", "State", "Output"], rows)?;
            batch::say_completed(total, took)?;
        }
        ensure!(
            failed == 0,
            "{failed} of {total} tasks failed; the first: {}",
            first_error.map(|it| it.message).unwrap_or_default()
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn memory_is_decimal_unless_it_says_otherwise() {
        let sizes = ["7", "10MB", "10 mib", "1.5k", "2Gi"].map(|text| super::memory_size(text).unwrap());
        assert_eq!(sizes, [7, 10_000_000, 10 << 20, 1500, 2 << 30]);
        assert!(
            ["", "MB", "-1", "1x"]
                .iter()
                .all(|text| super::memory_size(text).is_err())
        );
    }
}
