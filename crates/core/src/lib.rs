//! Flame's state machine. Events and the time go in; records, orders and notices come out.
//!
//! Nothing here reads a clock, touches a socket or takes a lock, so every scenario can be
//! tested with plain function calls. After each group of events, the manager calls
//! [`Cluster::schedule`] and then [`Cluster::take_effects`].
//!
//! `model` has the values that cross the boundary, and `state` what the core remembers. `lifecycle`
//! has a method of [`Cluster`] for each event, and `scheduler` decides who gets what is free.
//!
//! Where a method returns early because something is missing, it says which of two cases that is. A comment
//! that starts with "Expected" names the race or the ordinary cause. A call of `broken_invariant` marks a
//! bug.

mod invariants;
mod lifecycle;
mod model;
mod overview;
mod scheduler;
mod state;

pub use model::{
    Affinity, ApiKey, Application, ApplicationSchema, ApplicationSpec, BUILT_IN, Caller, Confinement, Counts,
    Effects, EndReason, Error, ErrorCode, Event, ExistingInstance, Exit, InstanceId, InstanceInfo,
    InstanceReport, InstanceState, Isolation, Lifetime, LogChunk, MAX_AFFINITY_KEY, MAX_AFFINITY_KEYS,
    MAX_PAYLOAD, MAX_WITHDRAWN, Millis, NodeInfo, NodeName, NodeRecord, NodeSpec, NodeState, Notice, Order,
    Origin, Outcome, Payload, Record, RecoveredSession, RecoveredTask, Resources, Result, Run, SessionInfo,
    SessionNumber, SessionSpec, Settings, Shape, Shim, Snapshot, Status, Suspension, TaskId, TaskInfo,
    TaskState, Tenant, TenantPolicy, Withdrawal, check_affinity, check_application_name, check_payload,
    check_tenant_name, check_working_directory, format_size, full_name, object_key, packed, parse_size,
    payload_size, split_name,
};
pub use overview::{NodeUse, TenantUse};
pub use state::Cluster;
