//! `flame logs`, `flame why` and `flame cancel`.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use flame_sdk::{EndReason, LogChunk, SessionInfo, TaskId, TaskState};

use crate::client::connect;
use crate::output::{self, say};

const FOLLOW_PAUSE: Duration = Duration::from_millis(200);
/// An unfinished line is shown once it is this long.
const LONGEST_LINE: usize = 64 << 10;

#[derive(clap::Args)]
pub struct Logs {
    session: String,
    /// Keep printing until the session is closed
    #[arg(short, long)]
    follow: bool,
}

#[derive(clap::Args)]
pub struct Target {
    session: String,
    task: Option<TaskId>,
}

/// Joins chunks into lines, each labelled with its instance.
#[derive(Default)]
struct Lines(HashMap<(String, bool), String>);

impl Lines {
    fn add(&mut self, chunk: LogChunk) -> Result<()> {
        let label = chunk.instance.to_string()[..8].to_owned();
        let pending = self.0.entry((label.clone(), chunk.stderr)).or_default();
        pending.push_str(&chunk.text);
        let whole = if pending.len() > LONGEST_LINE {
            pending.len()
        } else {
            pending.rfind('\n').map_or(0, |at| at + 1)
        };
        for line in pending.drain(..whole).as_str().lines() {
            say(format_args!("[{label}] {line}"))?;
        }
        Ok(())
    }

    fn finish(self) -> Result<()> {
        for ((label, _), rest) in self.0.iter().filter(|(_, rest)| !rest.is_empty()) {
            say(format_args!("[{label}] {rest}"))?;
        }
        Ok(())
    }
}

impl Logs {
    pub async fn run(self) -> Result<()> {
        let client = connect(None).await?;
        let mut lines = Lines::default();
        let mut position = 0;
        let mut is_last_round = !self.follow;
        loop {
            let chunks;
            (chunks, position) = client.logs(&self.session, position).await?;
            if !chunks.is_empty() {
                for chunk in chunks {
                    lines.add(chunk)?;
                }
                continue;
            }
            // Logs outlast their session, so a missing one is an error only if it left none.
            let session = client
                .session(&self.session)
                .await
                .map(Some)
                .or_else(|error| if position > 0 { Ok(None) } else { Err(error) })?;
            if is_last_round {
                return lines.finish();
            }
            is_last_round = session.is_none_or(|session| session.ended.is_some());
            tokio::time::sleep(FOLLOW_PAUSE).await;
        }
    }
}

impl Target {
    pub async fn why(self) -> Result<()> {
        let client = connect(None).await?;
        let reason = client.why_waiting(&self.session).await?;
        let Some(id) = self.task else {
            return say(describe(&client.session(&self.session).await?, reason));
        };
        let task = client.task(&self.session, id).await?;
        say(match (task.ended, task.state) {
            (Some((at, outcome)), _) => match outcome.error() {
                Some(error) => {
                    format!(
                        "Task {id} ended at {} UTC with {}: {error}",
                        output::clock(at),
                        error.code
                    )
                }
                None => format!("Task {id} succeeded at {} UTC.", output::clock(at)),
            },
            (None, TaskState::Running) => format!("Task {id} is running."),
            (None, _) => format!(
                "Task {id} waits: {}.",
                reason.as_deref().unwrap_or("it is next in line on an instance")
            ),
        })
    }

    pub async fn cancel(self) -> Result<()> {
        let client = connect(None).await?;
        match self.task {
            Some(id) => {
                client.cancel_task(&self.session, id).await?;
                say(format_args!(
                    "Task <{id}> is being stopped, unless it had finished."
                ))
            }
            None => {
                let cancelled = client.close_session(&self.session, true).await?.counts.cancelled;
                say(format_args!(
                    "Session <{}> was closed, with {cancelled} tasks cancelled.",
                    self.session
                ))
            }
        }
    }
}

fn describe(session: &SessionInfo, reason: Option<String>) -> String {
    let id = &session.id;
    let counts = session.counts;
    let state = match (&session.ended, reason) {
        (Some((_, EndReason::Closed)), _) => format!("Session <{id}> was closed."),
        (Some((_, EndReason::Expired)), _) => format!("Session <{id}> expired: it was idle for its timeout."),
        (Some((_, EndReason::Lost(cause))), _) => format!("Session <{id}> lost its process: {cause}"),
        (None, Some(reason)) => {
            format!(
                "{} tasks wait and {} run: {reason}.",
                counts.pending, counts.running
            )
        }
        (None, None) => format!("No task is queued in session <{id}>, and {} run.", counts.running),
    };
    state + &output::event_lines(&session.events[session.events.len().saturating_sub(3)..])
}
