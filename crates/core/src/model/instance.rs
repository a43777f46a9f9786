//! Instances, as workers report them and clients see them.

use serde::{Deserialize, Serialize};

use super::ids::{InstanceId, Millis, SessionNumber, TaskId};
use super::resources::Resources;
use super::task::{Outcome, Run};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum InstanceState {
    #[default]
    Binding,
    Bound,
    Unbinding,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InstanceInfo {
    pub id: String,
    pub node: String,
    pub session: String,
    pub application: String,
    pub slot: Resources,
    pub state: InstanceState,
}

/// Something that an instance printed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogChunk {
    pub session: String,
    #[doc(hidden)]
    pub instance: InstanceId,
    pub at: Millis,
    pub stderr: bool,
    pub text: String,
}

/// An instance that a worker has when it attaches.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExistingInstance {
    pub id: InstanceId,
    pub session: SessionNumber,
    pub gpus: Vec<u32>,
    /// Tasks that it runs or holds, and those whose outcome the worker has yet to see acknowledged.
    pub tasks: Vec<TaskId>,
    pub recalls: u64,
    /// What its session reserves for it. `None` once its process is gone.
    pub reserved: Option<Resources>,
    pub session_id: String,
}

/// Why an instance's process is gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Exit {
    /// It was told to stop, or its worker shut down.
    Stopped,
    /// It never became ready. The code names the stage: 10 install, 11 spawn, 12 enter.
    BindFailed {
        code: i32,
        detail: String,
    },
    Died(String),
}

/// All that has happened to one instance since its last report.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InstanceReport {
    pub ready: bool,
    pub outcomes: Vec<Run<Outcome>>,
    /// The running time of those tasks, together.
    pub busy_nanos: u64,
    /// Some of them were sent before, and never acknowledged.
    pub resent: bool,
    /// Recalls made in the instance's life. When it rises, every task that is not in `kept` comes back.
    pub recalls: u64,
    pub kept: Vec<TaskId>,
    pub waiting: bool,
    pub stalled: bool,
    pub exit: Option<Exit>,
    /// All the affinity keys that it holds, if they have changed.
    pub affinity: Option<Vec<bytes::Bytes>>,
}
