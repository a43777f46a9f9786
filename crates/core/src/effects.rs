//! What the core asks its owner to do.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::*;

/// Which client batch a run of tasks came from, so that a resend can be recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub client: u64,
    pub batch: u64,
}

/// A node that is attached, or expected back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    #[serde(flatten)]
    pub spec: NodeSpec,
    /// Its instances with lower ids date from before it was given up on, and are never adopted.
    #[serde(default)]
    pub joined: u64,
    #[serde(default)]
    pub draining: bool,
}

/// A change to the durable record. Clients hear of it only after it is committed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Application(Arc<Application>),
    ApplicationRemoved(String),
    Session(Box<SessionInfo>),
    SessionRemoved(SessionKey),
    /// Once written, pass it to [`Cluster::submitted_is_written`].
    Submitted {
        session: SessionKey,
        inputs: Run<Payload>,
        at: Millis,
        origin: Option<Origin>,
    },
    Finished {
        session: SessionKey,
        outcomes: Run<Outcome>,
        at: Millis,
    },
    /// A long task is noted as running, so that its attempt counts even if it takes the manager down too.
    Attempts {
        session: SessionKey,
        task: TaskId,
        failed: u32,
        is_running: bool,
    },
    Node(NodeRecord),
    NodeRemoved(String),
    Log(LogChunk),
    Affinity {
        session: SessionKey,
        tasks: std::ops::Range<TaskId>,
        keys: Affinity,
    },
    Key(ApiKey),
    KeyRemoved(String),
}

/// An instruction about one instance, for its worker. It need not wait for a commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Order {
    Start {
        application: Arc<Application>,
        session: Box<SessionInfo>,
        gpus: Vec<u32>,
    },
    /// If the worker has made more recalls than `recalls`, these count as recalled too, which keeps the order.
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
        session: SessionKey,
        task: TaskId,
    },
    Event {
        session: SessionKey,
        event: Event,
    },
    /// A recovered session takes tasks again.
    Resumed(SessionKey),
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
