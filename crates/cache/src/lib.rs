//! The object cache: Arrow Flight and a native API over one directory of Arrow files.

mod access;
mod deleted;
mod file;
mod flight;
mod flusher;
mod layout;
mod legacy;
mod memory;
mod native;
mod node;
mod parts;
mod quota;
mod recycled;
mod server;
mod store;
mod tables;

#[doc(hidden)]
pub use legacy::read_ticket;
pub use node::Cache;
pub use server::address;
