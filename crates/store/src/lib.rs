//! The durable record of a cluster.

mod database;
mod format;
mod postgres;
mod queries;
mod sql;
mod sqlite;
mod store;

pub use database::Durability;
pub use postgres::Candidate;
pub use sqlite::open_sqlite;
pub use store::{Limits, Store, StoredRun};
