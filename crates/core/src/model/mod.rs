//! The values that cross the core's boundary.

mod application;
mod caller;
mod effects;
mod error;
mod ids;
mod instance;
mod node;
pub mod packed;
mod resources;
mod session;
mod settings;
mod snapshot;
mod task;
mod tenant;

pub use application::{
    Application, ApplicationSchema, ApplicationSpec, Isolation, Shim, check_application_name,
    check_working_directory,
};
pub(crate) use caller::Visibility;
pub use caller::{ApiKey, BUILT_IN, Caller, Confinement};
pub use effects::{Effects, NodeRecord, Notice, Order, Origin, Record};
pub use error::{Error, ErrorCode, Result};
pub use ids::{InstanceId, Millis, NodeName, SessionNumber, TaskId};
pub use instance::{ExistingInstance, Exit, InstanceInfo, InstanceReport, InstanceState, LogChunk};
pub use node::{NodeInfo, NodeSpec, NodeState};
pub use resources::{Resources, format_size, parse_size};
pub use session::{EndReason, Lifetime, SessionInfo, SessionSpec, Shape, Suspension};
pub use settings::Settings;
pub use snapshot::{RecoveredSession, RecoveredTask, Snapshot};
pub(crate) use task::size_of_keys;
pub use task::{
    Affinity, Counts, Event, MAX_AFFINITY_KEY, MAX_AFFINITY_KEYS, MAX_PAYLOAD, MAX_WITHDRAWN, Outcome,
    Payload, Run, Status, TaskInfo, TaskState, Withdrawal, check_affinity, check_payload, payload_size,
};
pub use tenant::{Tenant, TenantPolicy, check_tenant_name, full_name, object_key, split_name};
