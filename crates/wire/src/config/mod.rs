//! The files that people write: the client's, the cluster's and an application's.

mod application;
mod client;
mod cluster;
mod provisioner;
mod security;
mod text;
mod yaml;

pub use application::read_applications;
pub use client::ClientConfig;
pub use cluster::{CacheConfig, ClusterConfig, Storage, StoreLocation};
pub use provisioner::{KubernetesConfig, ProvisionerConfig, SlurmConfig, WorkerSource};
pub use security::IsolationConfig;
pub use text::{decode_text, read_text};
pub use yaml::{Document, Value};

/// Prints the warnings of a file that a person is waiting on.
pub fn print_warnings(warnings: &[String]) {
    warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
}

#[cfg(test)]
mod tests;
