//! Opening the store, and the thread that uses it.

mod election;
mod thread;

pub use election::DEPOSED_VARIABLE;
pub(crate) use election::open_store;
pub(crate) use thread::{History, StoreEvent, StoreHandle, stopping};
