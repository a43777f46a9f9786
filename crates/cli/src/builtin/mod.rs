//! The services behind the built-in applications.

pub mod exec;
pub mod ping;
mod script_process;
