//! The manager's ports, and its gRPC services.

mod admission;
mod backend;
mod frontend;
mod native;
mod server;
mod validate;

pub use server::Ports;
