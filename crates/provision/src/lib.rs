//! Asking Kubernetes or Slurm for workers while tasks wait, and giving them back when they are idle.
//!
//! Nothing is stored. Workers are known by their names, so a new manager adopts them by listing.

mod fleet;
mod kubernetes;
mod slurm;

use std::time::Duration;

use anyhow::Result;
use flame_manager::Manager;
use flame_wire::config::{ClusterConfig, WorkerSource};

use crate::fleet::Fleet;

/// A worker that has been asked for and has not ended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Job {
    name: String,
    /// Why it has not started, if it has not.
    waits_because: Option<String>,
    /// It will soon be stopped, whatever it is doing.
    is_ending: bool,
}

trait Source {
    const NAME: &str;
    /// How often to look while there is anything to look at.
    const PACE: Duration;

    async fn jobs(&mut self) -> Result<Vec<Job>>;
    /// Asked once about each worker that is no longer among the jobs.
    fn cause_of_end(&mut self, name: &str) -> String;
    async fn request(&mut self, name: &str, command: &[String]) -> Result<()>;
    async fn release(&mut self, name: &str) -> Result<()>;
}

/// Runs for ever, unless the cluster has no provisioner. `own_command` starts a worker on a machine like this one.
pub async fn run(manager: Manager, config: ClusterConfig, own_command: Vec<String>) {
    let Some(provisioner) = config.provisioner.clone() else { return };
    let plain = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '-' };
    let cluster = config.name.chars().take(40).map(plain).collect::<String>().trim_matches('-').to_owned();
    let (prefix, resources) = (format!("{cluster}-worker-"), provisioner.resources);
    let endpoints = flame_wire::endpoint::Address::join(&config.managers());
    match provisioner.source.clone() {
        WorkerSource::Slurm(slurm) => {
            let source = slurm::Slurm {
                config: slurm,
                resources,
                prefix: prefix.clone(),
                logs: config.home.join("logs"),
            };
            Fleet::new(manager, provisioner, prefix, endpoints, own_command).run(source).await
        }
        WorkerSource::Kubernetes(kubernetes) => {
            let source = kubernetes::Kubernetes::new(kubernetes, cluster, resources);
            Fleet::new(manager, provisioner, prefix, endpoints, vec!["flame".into(), "worker".into()])
                .run(source)
                .await
        }
    }
}
