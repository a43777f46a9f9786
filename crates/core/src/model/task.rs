//! Tasks, their outcomes, and the limits on what they carry.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::{Error, ErrorCode, Result};
use super::ids::{Millis, TaskId};

/// A task's input or output. Absent differs from empty.
pub type Payload = Option<Bytes>;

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
    pub fn of(outcomes: &[Outcome]) -> Self {
        let mut counts = Self::default();
        for outcome in outcomes {
            counts.add(outcome.status);
        }
        counts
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
        let in_order = [
            Self::Succeeded,
            Self::Failed,
            Self::Cancelled,
            Self::TimedOut,
            Self::Crashed,
            Self::Lost,
            Self::SetupFailed,
        ];
        in_order.get(usize::from(number)).copied()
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
        Self {
            status: Status::Succeeded,
            output,
            message: None,
        }
    }

    #[doc(hidden)]
    pub fn failure(status: Status, message: impl Into<Arc<str>>) -> Self {
        Self {
            status,
            output: None,
            message: Some(message.into()),
        }
    }

    #[doc(hidden)]
    pub fn cancelled() -> Self {
        Self::failure(Status::Cancelled, "the task was cancelled")
    }

    pub fn error(&self) -> Option<Error> {
        self.status
            .error_code()
            .map(|code| code.error(self.message.as_deref().unwrap_or_default()))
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
            _ => runs.push(Self {
                first: id,
                items: vec![item],
            }),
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
        let event = |state: TaskState, message: &str, at| Event {
            code: state as i32,
            message: message.into(),
            at,
        };
        let mut events = vec![event(
            TaskState::Pending,
            "Task was created with state <Pending>",
            self.created,
        )];
        if !matches!(self.state, TaskState::Pending | TaskState::Cancelled) {
            events.push(event(
                TaskState::Running,
                "Task state was updated to <Running>",
                self.created,
            ));
        }
        if self.state != TaskState::Cancelled
            && let Some((at, outcome)) = &self.ended
        {
            let message = match self.state {
                TaskState::Succeed => "Task was completed with state <Succeed>",
                _ => outcome
                    .message
                    .as_deref()
                    .unwrap_or("Task failed with state <Failed>"),
            };
            events.push(event(self.state, message, *at));
        }
        events
    }
}

/// The most that a task's input or output, or a session's common data, may hold.
pub const MAX_PAYLOAD: usize = 16 << 20;

/// The most tasks that one request may withdraw.
pub const MAX_WITHDRAWN: usize = 1 << 16;

/// What became of the tasks that a client asked to withdraw. Any other has started or ended.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Withdrawal {
    pub cancelled: Vec<TaskId>,
    /// Only a worker knows whether these have started, and it has yet to say.
    pub undecided: Vec<TaskId>,
}

pub fn check_payload(what: &str, size: usize) -> Result<()> {
    if size <= MAX_PAYLOAD {
        return Ok(());
    }
    Err(ErrorCode::TooLarge.error(format!(
        "{what} is {size} bytes, over the limit of {MAX_PAYLOAD} (16 MiB); put it in the object cache and \
         send its reference instead"
    )))
}

/// Opaque keys, in no order.
pub type Affinity = Arc<[Bytes]>;

pub const MAX_AFFINITY_KEYS: usize = 1024;

pub const MAX_AFFINITY_KEY: usize = 256;

const MAX_AFFINITY_BYTES: usize = 64 << 10;

pub fn check_affinity(keys: &[Bytes]) -> Result<()> {
    let is_valid = keys.len() <= MAX_AFFINITY_KEYS
        && keys.iter().all(|key| (1..=MAX_AFFINITY_KEY).contains(&key.len()))
        && size_of_keys(keys) <= MAX_AFFINITY_BYTES;
    if is_valid {
        return Ok(());
    }
    Err(ErrorCode::InvalidArgument.error(format!(
        "affinity takes at most {MAX_AFFINITY_KEYS} keys of 1 to {MAX_AFFINITY_KEY} bytes, and 64 KiB \
             in all"
    )))
}

pub(crate) fn size_of_keys(keys: &[Bytes]) -> usize {
    keys.iter().map(Bytes::len).sum()
}
