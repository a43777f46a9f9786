//! Asking Kubernetes or Slurm for workers while tasks wait, and giving them back when they are idle.
//!
//! Nothing is stored. Workers are known by their names, so a new manager adopts them by listing.

mod fleet;
mod kubernetes;
mod slurm;
mod source;
use flame_config::{ClusterConfig, WorkerSource};
use flame_manager::Manager;

use crate::fleet::Fleet;

/// Runs for ever, unless the cluster has no provisioner. `own_command` starts a worker on a machine like
/// this one.
pub async fn run(manager: Manager, config: ClusterConfig, own_command: Vec<String>) {
    let Some(provisioner) = config.provisioner.clone() else {
        return;
    };
    let plain = |c: char| {
        if c.is_ascii_alphanumeric() {
            c.to_ascii_lowercase()
        } else {
            '-'
        }
    };
    let cluster = config
        .name
        .chars()
        .take(40)
        .map(plain)
        .collect::<String>()
        .trim_matches('-')
        .to_owned();
    let prefix = format!("{cluster}-worker-");
    let resources = provisioner.resources;
    let endpoints = flame_wire::endpoint::Address::join(&config.managers());
    match provisioner.source.clone() {
        WorkerSource::Slurm(slurm) => {
            let source = slurm::Slurm {
                config: slurm,
                resources,
                prefix: prefix.clone(),
                logs: config.home.join("logs"),
            };
            Fleet::new(manager, provisioner, prefix, endpoints, own_command)
                .run(source)
                .await
        }
        WorkerSource::Kubernetes(kubernetes) => {
            let source = kubernetes::Kubernetes::new(kubernetes, cluster, resources);
            Fleet::new(
                manager,
                provisioner,
                prefix,
                endpoints,
                vec!["flame".into(), "worker".into()],
            )
            .run(source)
            .await
        }
    }
}
