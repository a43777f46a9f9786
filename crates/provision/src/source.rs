//! What Slurm and Kubernetes have in common.

use std::time::Duration;

use anyhow::Result;

/// A worker that has been asked for and has not ended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Job {
    pub name: String,
    /// Why it has not started, if it has not.
    pub waits_because: Option<String>,
    /// It will soon be stopped, whatever it is doing.
    pub is_ending: bool,
}

pub(crate) trait Source {
    const NAME: &str;
    /// How often to look while there is anything to look at.
    const PACE: Duration;

    async fn jobs(&mut self) -> Result<Vec<Job>>;
    /// Asked once about each worker that is no longer among the jobs.
    fn cause_of_end(&mut self, name: &str) -> String;
    async fn request(&mut self, name: &str, command: &[String]) -> Result<()>;
    async fn release(&mut self, name: &str) -> Result<()>;
}
