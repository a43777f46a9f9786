//! The client of Flame's object cache, and the keys and references that it shares with the server.

mod client;
mod fill;
mod key;
mod reference;

pub use client::{CacheClient, Part, open_place};
pub use key::{KeyPath, ObjectKey};
pub use reference::ObjectRef;

/// Values go over a socket in pieces of this size.
pub const CHUNK: usize = 1 << 20;
/// On one host, a value this large is handed over as a file.
pub const LARGE_VALUE: usize = 256 << 10;
