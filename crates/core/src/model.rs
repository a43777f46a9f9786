//! The values that cross the core's boundary.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Error, ErrorCode, Resources};

/// Unix milliseconds, or a duration in milliseconds.
pub type Millis = u64;
/// Counted from 1 within each session.
pub type TaskId = u64;
/// A task's input or output. Absent differs from empty.
pub type Payload = Option<Bytes>;
pub type NodeName = Arc<str>;

/// Names one session for ever, whereas its id can be used again after a delete.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SessionKey(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InstanceId(pub u64);

/// Prints in the form of a version 4 UUID, which is what clients expect of an executor's id.
impl fmt::Display for InstanceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scramble = |n: u64| (n ^ (n >> 31)).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
        let high = scramble(scramble(self.0));
        let hex = format!("{high:016x}{:016x}", scramble(high));
        write!(f, "{}-{}-4{}-a{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shim {
    /// A service built with an SDK.
    #[default]
    Host,
    Wasm,
    Stdio,
    Http,
}

/// From the weakest to the strongest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Isolation {
    #[default]
    None,
    Sandbox,
    Microvm,
}

impl Isolation {
    #[doc(hidden)]
    pub const NAMES: [(&str, Self); 3] =
        [("none", Self::None), ("sandbox", Self::Sandbox), ("microvm", Self::Microvm)];
}

impl Shim {
    #[doc(hidden)]
    pub const NAMES: [(&str, Self); 4] =
        [("Host", Self::Host), ("Stdio", Self::Stdio), ("Http", Self::Http), ("Wasm", Self::Wasm)];
}

/// JSON Schema texts. They describe payloads; nothing is checked against them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ApplicationSchema {
    pub input: Option<String>,
    pub output: Option<String>,
    pub common_data: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ApplicationSpec {
    pub shim: Shim,
    pub description: Option<String>,
    pub labels: Vec<String>,
    pub image: Option<String>,
    pub command: Option<String>,
    pub arguments: Vec<String>,
    pub environments: BTreeMap<String, String>,
    pub working_directory: Option<String>,
    pub max_instances: Option<u32>,
    /// Seconds that an instance waits for another task before it leaves.
    pub delay_release: Option<i64>,
    pub schema: Option<ApplicationSchema>,
    pub url: Option<String>,
    pub installer: Option<String>,
    pub isolation: Isolation,
    /// Whether an isolated instance may make outbound connections.
    pub network: bool,
    pub shim_options: BTreeMap<String, String>,
    /// Variables whose values no reply shows.
    pub secrets: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Application {
    pub name: String,
    pub spec: ApplicationSpec,
    pub created: Millis,
    /// Changes with every registration or update, so that workers never serve an older package.
    pub revision: u64,
    /// The client without which this application is removed.
    #[doc(hidden)]
    pub owner: Option<String>,
    /// The owner is disconnected.
    #[serde(skip_deserializing)]
    #[doc(hidden)]
    pub abandoned: bool,
    /// The session of the isolated instance that registered it.
    #[doc(hidden)]
    pub parent: Option<SessionKey>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SessionSpec {
    pub application: String,
    #[serde(skip)]
    pub common_data: Payload,
    pub min_instances: u32,
    pub max_instances: Option<u32>,
    pub priority: u32,
    /// Reserved for each instance's life. Without it, an instance holds a CPU only while it works.
    pub resources: Option<Resources>,
    /// Further attempts for a task that fails, crashes or times out.
    pub retries: u32,
    /// The longest that one attempt may run.
    pub timeout_ms: Option<Millis>,
    /// Tasks at once in one instance; 0 means 1.
    pub concurrency: u32,
    /// Makes the session a lease: one instance, never replaced, that ends after this much idleness.
    pub idle_timeout_ms: Option<Millis>,
    /// Above 1, instances start in gangs of this many, or not at all.
    pub batch_size: u32,
    /// Credentials for the instances, which no reply shows.
    pub tokens: BTreeMap<String, String>,
    /// These two add to what the application asks for. They read back as what is in force.
    pub isolation: Isolation,
    pub network: bool,
}

impl SessionSpec {
    pub fn new(application: impl Into<String>) -> Self {
        Self { application: application.into(), ..Self::default() }
    }

    pub fn is_lease(&self) -> bool {
        self.idle_timeout_ms.is_some()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub code: i32,
    pub message: String,
    pub at: Millis,
}

impl Event {
    pub const BIND_FAILED: i32 = 1001;
    pub const GAVE_UP: i32 = 1002;
    pub const DOES_NOT_FIT: i32 = 1003;
    pub const INSTANCE_DIED: i32 = 1004;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EndReason {
    Closed,
    /// A lease was idle for its timeout.
    Expired,
    /// A lease's process is gone, for this cause.
    Lost(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counts {
    pub pending: u64,
    pub running: u64,
    pub succeeded: u64,
    pub failed: u64,
    pub cancelled: u64,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.pending += other.pending;
        self.running += other.running;
        self.succeeded += other.succeeded;
        self.failed += other.failed;
        self.cancelled += other.cancelled;
    }
}

impl Counts {
    pub fn total(&self) -> u64 {
        self.pending + self.running + self.succeeded + self.failed + self.cancelled
    }

    #[doc(hidden)]
    pub fn add(&mut self, status: Status) {
        match status.state() {
            TaskState::Succeed => self.succeeded += 1,
            TaskState::Cancelled => self.cancelled += 1,
            TaskState::Pending | TaskState::Running | TaskState::Failed => self.failed += 1,
        }
    }
}

/// A session as it is stored and shown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SessionInfo {
    #[doc(hidden)]
    pub key: SessionKey,
    pub id: String,
    pub spec: SessionSpec,
    /// What one instance takes: the request, else the cluster's default.
    pub slot: Resources,
    pub created: Millis,
    pub ended: Option<(Millis, EndReason)>,
    pub counts: Counts,
    pub events: Vec<Event>,
    /// When a task was last accepted or finished.
    pub last_task_at: Option<Millis>,
    /// When a lease ends if nothing more happens.
    pub expires_at: Option<Millis>,
    pub suspension: Option<Suspension>,
    /// The session of the isolated instance that opened it.
    #[doc(hidden)]
    pub parent: Option<SessionKey>,
}

impl SessionInfo {
    /// What each instance holds for its whole life.
    #[doc(hidden)]
    pub fn reserved(&self) -> Resources {
        // A lease takes no place on its node, so it must at least take some memory.
        const LEAST_LEASE_MEMORY: u64 = 16 << 20;
        let is_explicit = self.spec.resources.is_some() || self.spec.batch_size > 1;
        let mut resources =
            if is_explicit { self.slot } else { Resources { gpu: self.slot.gpu, ..Resources::NONE } };
        // A tenant's isolated instance may fill its memory and then sit idle, so its quota must count that.
        if self.spec.isolation != Isolation::None && !crate::split_name(&self.id).0.is_empty() {
            resources.memory = self.slot.memory;
        }
        if self.spec.is_lease() {
            resources.memory = resources.memory.max(LEAST_LEASE_MEMORY);
        }
        resources
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Suspension {
    /// Its running tasks are finishing.
    Suspending,
    /// It has no instance, and its queued tasks wait.
    Suspended,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TaskState {
    Pending,
    Running,
    Succeed,
    Failed,
    Cancelled,
}

/// How a task ended. The numbers are stored and sent, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Status {
    Succeeded = 0,
    /// The service reported an error.
    Failed = 1,
    Cancelled = 2,
    TimedOut = 3,
    /// The process died while it ran this task.
    Crashed = 4,
    /// Its node, or its lease's process, is gone.
    Lost = 5,
    /// No instance could be started.
    SetupFailed = 6,
}

impl Status {
    #[doc(hidden)]
    pub fn from_number(number: u8) -> Option<Self> {
        use Status::*;
        [Succeeded, Failed, Cancelled, TimedOut, Crashed, Lost, SetupFailed].get(usize::from(number)).copied()
    }

    pub fn state(self) -> TaskState {
        match self {
            Self::Succeeded => TaskState::Succeed,
            Self::Cancelled => TaskState::Cancelled,
            Self::Failed | Self::TimedOut | Self::Crashed | Self::Lost | Self::SetupFailed => {
                TaskState::Failed
            }
        }
    }

    pub fn error_code(self) -> Option<ErrorCode> {
        match self {
            Self::Succeeded => None,
            Self::Failed => Some(ErrorCode::TaskFailed),
            Self::Cancelled => Some(ErrorCode::Cancelled),
            Self::TimedOut => Some(ErrorCode::TimedOut),
            Self::Crashed => Some(ErrorCode::Crashed),
            Self::Lost => Some(ErrorCode::WorkerLost),
            Self::SetupFailed => Some(ErrorCode::SetupFailed),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub status: Status,
    /// The result or, for a failure, details that only the service's own language can read.
    pub output: Payload,
    /// Why it did not succeed. Shared, because one cause can end many tasks.
    pub message: Option<Arc<str>>,
}

impl Outcome {
    #[doc(hidden)]
    pub fn success(output: Payload) -> Self {
        Self { status: Status::Succeeded, output, message: None }
    }

    #[doc(hidden)]
    pub fn failure(status: Status, message: impl Into<Arc<str>>) -> Self {
        Self { status, output: None, message: Some(message.into()) }
    }

    #[doc(hidden)]
    pub fn cancelled() -> Self {
        Self::failure(Status::Cancelled, "the task was cancelled")
    }

    pub fn error(&self) -> Option<Error> {
        self.status.error_code().map(|code| code.error(self.message.as_deref().unwrap_or_default()))
    }

    #[doc(hidden)]
    pub fn size(&self) -> usize {
        payload_size(&self.output) + self.message.as_deref().map_or(0, str::len)
    }
}

pub fn payload_size(payload: &Payload) -> usize {
    payload.as_ref().map_or(0, Bytes::len)
}

/// Something for each of the consecutive tasks that start at `first`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run<T> {
    pub first: TaskId,
    pub items: Vec<T>,
}

impl<T> Run<T> {
    pub fn end(&self) -> TaskId {
        self.first.saturating_add(self.items.len() as u64)
    }

    /// Adds a task to the last run if it follows on, else starts a new one.
    pub fn push(runs: &mut Vec<Self>, id: TaskId, item: T) {
        match runs.last_mut() {
            Some(last) if last.end() == id => last.items.push(item),
            _ => runs.push(Self { first: id, items: vec![item] }),
        }
    }

    pub fn into_tasks(self) -> impl Iterator<Item = (TaskId, T)> {
        (self.first..self.end()).zip(self.items)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaskInfo {
    pub id: TaskId,
    pub state: TaskState,
    pub input: Payload,
    pub affinity: Vec<Bytes>,
    pub created: Millis,
    pub ended: Option<(Millis, Outcome)>,
}

impl TaskInfo {
    /// The task's history, worked out from its state. An event's code is the state entered.
    /// A start is not recorded, so the Running event bears the creation time.
    pub fn events(&self) -> Vec<Event> {
        let event =
            |state: TaskState, message: &str, at| Event { code: state as i32, message: message.into(), at };
        let mut events =
            vec![event(TaskState::Pending, "Task was created with state <Pending>", self.created)];
        if !matches!(self.state, TaskState::Pending | TaskState::Cancelled) {
            events.push(event(TaskState::Running, "Task state was updated to <Running>", self.created));
        }
        if let Some((at, outcome)) = self.ended.as_ref().filter(|_| self.state != TaskState::Cancelled) {
            let message = match self.state {
                TaskState::Succeed => "Task was completed with state <Succeed>",
                _ => outcome.message.as_deref().unwrap_or("Task failed with state <Failed>"),
            };
            events.push(event(self.state, message, *at));
        }
        events
    }
}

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

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeSpec {
    pub name: String,
    pub hostname: String,
    pub capacity: Resources,
    pub arch: String,
    pub os: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeState {
    /// Disconnected, and still expected back.
    Unknown,
    Ready,
    /// Given up on; its tasks have gone elsewhere.
    NotReady,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeInfo {
    pub spec: NodeSpec,
    pub state: NodeState,
    pub last_seen: Millis,
    /// It is given no new work.
    pub draining: bool,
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
