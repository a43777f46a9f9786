//! Flame's state machine. Events and the time go in; records, orders and notices come out.
//!
//! Nothing here reads a clock, touches a socket or takes a lock, so every scenario can be
//! tested with plain function calls. After each group of events, the owner calls
//! [`Cluster::schedule`] and then [`Cluster::take_effects`].

mod applications;
mod effects;
mod error;
mod explain;
mod instances;
mod invariants;
mod model;
mod nodes;
pub mod packed;
mod rebalance;
mod recovery;
mod resources;
mod schedule;
mod sessions;
mod state;
mod tasks;
mod timers;

pub use applications::{check_application_name, check_working_directory};
pub use effects::{Effects, NodeRecord, Notice, Order, Origin, Record};
pub use error::{Error, ErrorCode, Result};
pub use instances::{Exit, InstanceReport};
pub use model::*;
pub use nodes::HeldInstance;
pub use recovery::{RecoveredSession, RecoveredTask, Snapshot};
pub use resources::{Resources, format_size, parse_size};
pub use state::{Cluster, Settings};
pub use tasks::{MAX_PAYLOAD, check_payload};
