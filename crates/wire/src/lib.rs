//! What Flame's processes agree on: messages, frames, addresses and configuration files.

pub mod api_key;
pub mod board;
pub mod config;
mod convert;
pub mod endpoint;
pub mod frame;
pub mod home;
pub mod lease_app;
pub mod local;
pub mod security;
pub mod shims;
pub mod status;
pub mod surroundings;

#[allow(clippy::all, missing_docs)]
mod generated {
    pub mod v1 {
        tonic::include_proto!("flame.v1");
    }
    pub mod native {
        pub mod v1 {
            tonic::include_proto!("flame.native.v1");
        }
    }
}

pub use convert::{task_from_wire, task_to_wire};
pub use generated::native::v1 as native;
pub use generated::v1;

/// A serialised `FileDescriptorSet` of package `flame.v1`.
pub const COMPATIBLE_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/flame.v1.bin"));
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// A worker and a manager work together only if this is equal.
pub const WORKER_PROTOCOL: u32 = 1;

/// The client protocol that this build speaks.
pub const CLIENT_PROTOCOL: u32 = 1;

pub fn now() -> flame_core::Millis {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}

/// Nothing in Flame leaves its state half-changed when it panics, so a poisoned lock is still good.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
