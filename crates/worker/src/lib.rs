//! The worker: it starts instances for the manager, feeds them tasks and reports what they do.
//!
//! Each of these uses only those after it:
//!
//! - `link` is the stream to the manager.
//! - `instances` keeps an account of each instance's tasks, and talks to its process.
//! - `launch` plans how an instance starts, and starts it.
//! - `packages` and `python` install what it needs.
//! - `isolation` makes sandboxes and microVMs.
//! - `process` runs a program so that it leaves nothing behind.
//!
//! `agent` is not part of the worker's process. It is what this executable does inside a sandbox.

pub mod agent;
mod files;
mod instances;
pub mod isolation;
mod launch;
mod link;
mod node;
pub mod packages;
mod peers;
pub mod process;
pub mod python;

pub use link::{WorkerOptions, run};
pub use node::{OWN_PROGRAMS, detect_resources, hostname};
