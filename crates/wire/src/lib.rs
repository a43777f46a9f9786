//! What Flame's processes agree on: messages, frames, the board, addresses and credentials.

pub mod board;
mod convert;
pub mod endpoint;
pub mod frame;
mod generated;
pub mod lease_app;
pub mod security;
pub mod shims;
pub mod status;
pub mod surroundings;
mod sync;
pub mod text;

pub use convert::{task_from_wire, task_to_wire};
pub use generated::{native, v1};
pub use sync::lock;

/// A serialised `FileDescriptorSet` of package `flame.v1`.
pub const COMPATIBLE_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/flame.v1.bin"));
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// A worker and a manager work together only if this is equal.
pub const WORKER_PROTOCOL: u32 = 1;

/// The client protocol that this build speaks.
pub const CLIENT_PROTOCOL: u32 = 1;

pub fn now() -> flame_core::Millis {
    std::time::UNIX_EPOCH
        .elapsed()
        .map_or(0, |since| since.as_millis() as u64)
}
