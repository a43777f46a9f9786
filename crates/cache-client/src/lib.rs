//! The client of Flame's object cache, and the keys and references that it shares with the server.

mod client;
mod fill;
mod key;
mod reference;

pub use client::{CHUNK, CacheClient, LARGE_VALUE, Part, open_location};
pub use key::{KeyPath, ObjectKey};
pub use reference::ObjectRef;
