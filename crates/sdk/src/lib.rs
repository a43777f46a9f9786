//! The Rust SDK of Flame: an async [`Client`] that runs tasks, and a [`service`] runtime that serves them.
//!
//! ```no_run
//! use futures_util::TryStreamExt;
//!
//! # async fn example() -> flame_sdk::Result<()> {
//! let client = flame_sdk::Client::connect().await?;
//! let session = client.create_session(flame_sdk::SessionSpec::new("square")).await?;
//! let nine: u64 = session.run(&3).await?;
//! let squares: Vec<u64> = session.map::<_, u64>(0..1_000_000).try_collect().await?;
//! session.close().await?;
//! # Ok(()) }
//! ```

mod client;
mod connection;
mod json;
mod link;
pub mod service;

pub use bytes::Bytes;
pub use client::{Client, Objects, Session, Task};
pub use connection::ConnectOptions;
pub use flame_cache_client::{ObjectRef, Part};
pub use flame_core::{
    Application, ApplicationSchema, ApplicationSpec, Counts, EndReason, Error, ErrorCode, Event,
    InstanceInfo, InstanceState, Isolation, LogChunk, MAX_PAYLOAD, NodeInfo, NodeSpec, NodeState, Outcome,
    Payload, Resources, Result, SessionInfo, SessionSpec, Shim, Status, Suspension, TaskId, TaskInfo,
    TaskState,
};

/// What the other language bindings and the commands are built on. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::connection::Rpc;
    pub use flame_cache_client::{CacheClient, open_location};

    pub use crate::connection::local::stop as stop_local_cluster;
    pub use crate::link::{Delivery, Lane, Ticket};
    pub use crate::service::channel::{Channel, Request};
    pub use crate::service::lending::Lending;
}

/// The manual's Rust is compiled with the tests.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/rust.md")]
#[doc = include_str!("../../../docs/object-cache.md")]
struct Manual;
