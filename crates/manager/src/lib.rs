//! The control plane: one task owns the core, commits its records and carries out its effects.

mod backend;
mod builtins;
mod clients;
mod engine;
mod frontend;
mod handle;
mod native;
mod orphans;
mod recorder;
mod routes;
mod server;
mod tasks;
mod validate;

pub use handle::{Activity, Manager};
pub use server::serve;
pub use tasks::TaskWatch;
#[cfg(test)]
mod tests;
