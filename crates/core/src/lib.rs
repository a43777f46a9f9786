//! Flame's state machine. Events and the time go in; records, orders and notices come out.
//!
//! Nothing here reads a clock, touches a socket or takes a lock, so every scenario can be
//! tested with plain function calls. After each group of events, the owner calls
//! [`Cluster::schedule`] and then [`Cluster::take_effects`].

mod access;
mod admission;
mod affinity;
mod applications;
mod effects;
mod error;
mod explain;
mod gangs;
mod instances;
mod invariants;
mod model;
mod nodes;
mod overview;
pub mod packed;
mod rebalance;
mod recovery;
mod resources;
mod schedule;
mod sessions;
mod state;
mod tasks;
mod tenants;
mod timers;

pub use access::{ApiKey, BUILT_IN, Caller, Confinement};
pub use affinity::{Affinity, MAX_AFFINITY_KEY, MAX_AFFINITY_KEYS, check_affinity};
pub use applications::{check_application_name, check_working_directory};
pub use effects::{Effects, NodeRecord, Notice, Order, Origin, Record};
pub use error::{Error, ErrorCode, Result};
pub use instances::{Exit, InstanceReport};
pub use model::*;
pub use nodes::HeldInstance;
pub use overview::{NodeUse, TenantUse};
pub use recovery::{RecoveredSession, RecoveredTask, Snapshot};
pub use resources::{Resources, format_size, parse_size};
pub use state::{Cluster, Settings};
pub use tasks::{MAX_PAYLOAD, MAX_WITHDRAWN, Withdrawal, check_payload};
pub use tenants::{Tenant, TenantPolicy, check_tenant_name, full_name, object_key, split_name};
