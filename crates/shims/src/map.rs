//! The service behind `flame map`. A task's input is a line, and the session's common data is a [`Job`].

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::process::Command;

use flame_sdk::Payload;
use flame_sdk::service::{Failure, Service, SessionContext, TaskContext};
use flame_wire::surroundings::Surroundings;
use serde::{Deserialize, Serialize};

use crate::program::Running;
use crate::task::failure;

const PLACEHOLDER: &[u8] = b"{}";

#[derive(Default, Serialize, Deserialize)]
pub struct Job {
    pub words: Vec<OsString>,
    /// The caller's, where the workers are on its machine.
    pub directory: Option<OsString>,
    /// The surroundings have it too, but the first release reads and sends only this.
    pub path: Option<OsString>,
}

/// Splits a task's output into what its command printed on stdout and on stderr.
pub fn printed(output: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, both) = output.split_first_chunk()?;
    both.split_at_checked(u32::from_le_bytes(*length) as usize)
}

pub fn serve() -> anyhow::Result<()> {
    Ok(flame_sdk::service::run(Job::default())?)
}

impl Job {
    fn words_for(&self, line: &[u8]) -> Vec<OsString> {
        let mut has_substituted = false;
        let mut words = Vec::new();
        for word in &self.words {
            let mut filled = Vec::new();
            let mut rest = word.as_encoded_bytes();
            while let Some(at) = rest
                .windows(PLACEHOLDER.len())
                .position(|window| window == PLACEHOLDER)
            {
                filled.extend([&rest[..at], line].concat());
                rest = &rest[at + PLACEHOLDER.len()..];
                has_substituted = true;
            }
            words.push(OsString::from_vec([&filled, rest].concat()));
        }
        if !has_substituted {
            words.push(OsString::from_vec(line.into()));
        }
        words
    }
}

impl Service for Job {
    fn enter(&mut self, session: &SessionContext) -> Result<(), Failure> {
        *self = serde_json::from_slice(session.common_data.as_deref().unwrap_or_default())?;
        if let Some(directory) = &self.directory {
            std::env::set_current_dir(directory)?;
        }
        // SAFETY: this service has one thread. Setting variables on each command would make every start a
        // full fork.
        unsafe { Surroundings::adopt(&session.tokens) }?;
        if let Some(path) = &self.path {
            // SAFETY: as above.
            unsafe { std::env::set_var("PATH", path) };
        }
        Ok(())
    }

    fn invoke(&mut self, task: &TaskContext<'_>) -> Result<Payload, Failure> {
        let words = self.words_for(task.input().unwrap_or_default());
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        let mut running = Running::start(command, false).map_err(failure)?;
        running.finish(task, &[]).map_err(failure)?;
        Ok(Some(
            [
                &(running.stdout.len() as u32).to_le_bytes()[..],
                &running.stdout,
                &running.stderr,
            ]
            .concat()
            .into(),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_line_replaces_each_placeholder_once_or_else_comes_last() {
        let fill = |words: &[&str]| {
            Job {
                words: words.iter().map(Into::into).collect(),
                ..Default::default()
            }
            .words_for(b"a {} $b")
        };
        assert_eq!(
            fill(&["cp", "{}", "x{}{}y"]),
            ["cp", "a {} $b", "xa {} $ba {} $by"]
        );
        assert_eq!(fill(&["echo", "{"]), ["echo", "{", "a {} $b"]);
    }
}
