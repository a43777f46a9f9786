//! The control plane: one task owns the core, commits its records and carries out its effects.

mod access;
mod attachment;
pub mod authority;
mod backend;
mod builtins;
mod clients;
mod election;
mod engine;
mod frontend;
mod handle;
mod inspection;
mod native;
mod orphans;
mod recorder;
mod routes;
mod server;
mod statistics;
mod tasks;
mod timeline;
mod validate;

pub use election::DEPOSED_VARIABLE;
pub use handle::{Activity, Manager};
pub use inspection::Overview;
pub use server::Ports;
pub use statistics::{Second, Totals};
pub use tasks::TaskWatch;
pub use timeline::Span;
#[cfg(test)]
mod tests;
