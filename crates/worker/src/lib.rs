//! The worker: it starts instances for the manager, feeds them tasks and reports what they do.

mod host;
mod instance;
pub mod isolation;
mod launch;
mod link;
mod logs;
mod node;
pub mod packages;
mod places;
pub mod process;
pub mod python;
mod seat;
mod seats;
mod shim;
mod spares;
mod tree;
mod variables;

use flame_core::Resources;
use flame_wire::endpoint::Address;

pub use host::OWN_PROGRAMS;
pub use link::run;
pub use node::{detect_resources, hostname};

pub struct WorkerOptions {
    pub config: flame_wire::config::ClusterConfig,
    /// Each manager's address for clients, which instances are given, and its address for workers.
    pub managers: Vec<(Address, Address)>,
    /// The default is the host's name, with a number added if that is taken.
    pub name: Option<String>,
    pub capacity: Resources,
}
