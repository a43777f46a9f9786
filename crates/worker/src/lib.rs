//! The worker: it starts instances for the manager, feeds them tasks and reports what they do.

mod host;
mod instance;
mod launch;
mod link;
mod logs;
mod node;
pub mod packages;
pub mod process;
pub mod python;
mod seat;
mod seats;
mod shim;

use flame_core::Resources;
use flame_wire::endpoint::Address;

pub use link::run;
pub use node::{detect_resources, hostname};

pub struct WorkerOptions {
    pub config: flame_wire::config::ClusterConfig,
    /// The manager's address for clients, which instances are given.
    pub endpoint: Address,
    pub worker_endpoint: Address,
    /// The default is the host's name, with a number added if that is taken.
    pub name: Option<String>,
    pub capacity: Resources,
}
