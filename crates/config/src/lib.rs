//! The files that people write (the client's, the cluster's and an application's), the variables that
//! override them, and the directory where Flame keeps its state.

pub mod api_key;
mod application;
mod client;
mod cluster;
pub mod home;
pub mod local;
mod provisioner;
mod security;
#[cfg(test)]
mod tests;
mod yaml;

pub use application::read_applications;
pub use client::ClientConfig;
pub use cluster::{CacheConfig, ClusterConfig, Storage, StoreLocation};
pub use provisioner::{KubernetesConfig, ProvisionerConfig, SlurmConfig, WorkerSource};
pub use security::IsolationConfig;
pub use yaml::{Document, Value};

/// Prints the warnings of a file that a person is waiting on.
pub fn print_warnings(warnings: &[String]) {
    for warning in warnings {
        eprintln!("warning: {warning}");
    }
}
