//! What the core asks the manager to do.

use std::sync::Arc;

use super::application::Application;
use super::caller::ApiKey;
use super::ids::{InstanceId, Millis, NodeName, SessionNumber, TaskId};
use super::instance::LogChunk;
use super::node::NodeSpec;
use super::session::SessionInfo;
use super::task::{Affinity, Event, Outcome, Payload, Run};

/// Which client batch a run of tasks came from, so that a resend can be recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub client: u64,
    pub batch: u64,
}

/// A node that is attached, or expected back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeRecord {
    pub spec: NodeSpec,
    /// Its instances with lower ids date from before it was given up on, and are never adopted.
    pub joined: u64,

    pub draining: bool,
}

/// A change for the store to write. Clients hear of it only after it is committed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Application(Arc<Application>),
    ApplicationRemoved(String),
    Session(Box<SessionInfo>),
    SessionRemoved(SessionNumber),
    /// Once written, pass it to [`crate::Cluster::submitted_is_written`].
    Submitted {
        session: SessionNumber,
        inputs: Run<Payload>,
        at: Millis,
        origin: Option<Origin>,
    },
    Finished {
        session: SessionNumber,
        outcomes: Run<Outcome>,
        at: Millis,
    },
    /// A long task is recorded as running, so that its attempt counts even if it takes the manager down too.
    Attempts {
        session: SessionNumber,
        task: TaskId,
        failed: u32,
        is_running: bool,
    },
    Node(NodeRecord),
    NodeRemoved(String),
    Log(LogChunk),
    Affinity {
        session: SessionNumber,
        tasks: std::ops::Range<TaskId>,
        keys: Affinity,
    },
    ApiKey(ApiKey),
    ApiKeyRemoved(String),
}

/// An instruction about one instance, for its worker. It need not wait for a commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Order {
    Start {
        application: Arc<Application>,
        session: Box<SessionInfo>,
        gpus: Vec<u32>,
    },
    /// If the worker has made more recalls than `recalls`, these count as recalled too, which keeps the
    /// order.
    Run {
        tasks: Vec<Run<Payload>>,
        recalls: u64,
    },
    /// Hand back every task that has not started.
    Recall,
    Cancel(TaskId),
    Stop,
}

/// News for clients that is not itself recorded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Running {
        session: SessionNumber,
        task: TaskId,
    },
    Event {
        session: SessionNumber,
        event: Event,
    },
    /// A recovered session takes tasks again.
    Resumed(SessionNumber),
    /// Nobody is left to delete the objects under this prefix, if they are at least this old.
    Orphaned {
        prefix: String,
        min_age: Millis,
    },
}

#[derive(Debug, Default)]
pub struct Effects {
    pub records: Vec<Record>,
    pub orders: Vec<(NodeName, InstanceId, Order)>,
    pub notices: Vec<Notice>,
}

impl Effects {
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.orders.is_empty() && self.notices.is_empty()
    }
}
