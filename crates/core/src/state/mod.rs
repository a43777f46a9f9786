//! Everything that the core remembers.

mod allocation;
mod cluster;
mod instance;
mod session;
mod task;
mod timers;

pub(crate) use allocation::{Allocation, Rank};
pub use cluster::Cluster;
pub(crate) use cluster::{ClosedSession, Node, Registration};
pub(crate) use instance::Instance;
pub(crate) use session::Session;
pub(crate) use task::Task;
pub(crate) use timers::Timer;

/// Marks a path that only a bug in the core can reach. Tests and the simulation stop there. A release
/// build skips the rest of the step, since one bad entry must not take every session down.
#[track_caller]
pub(crate) fn broken_invariant(invariant: &str) {
    debug_assert!(false, "broken invariant: {invariant}");
}
