//! Sessions: what is asked for, and what is shown.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::application::Isolation;
use super::ids::{Millis, SessionNumber};
use super::resources::Resources;
use super::task::{Counts, Event, Payload};
use super::tenant::split_name;

/// When a session ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// When it is closed. An instance that is lost is replaced.
    UntilClosed,
    /// Also when it has been idle for this long, or loses its instance, where its state lives.
    Lease { idle_timeout: Millis },
}

impl Lifetime {
    pub fn is_lease(self) -> bool {
        match self {
            Self::UntilClosed => false,
            Self::Lease { .. } => true,
        }
    }
}

/// How a session's instances relate to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// At most one instance, which takes the tasks in order. Every lease has this shape.
    Single,
    /// Instances that start and stop one by one.
    Pool,
    /// Instances that start this many at a time, or not at all.
    Gang { size: u32 },
}

impl Shape {
    pub fn is_gang(self) -> bool {
        match self {
            Self::Single | Self::Pool => false,
            Self::Gang { .. } => true,
        }
    }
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
        Self {
            application: application.into(),
            ..Self::default()
        }
    }

    pub fn is_lease(&self) -> bool {
        self.lifetime().is_lease()
    }

    /// This and [`SessionSpec::shape`] say what the options mean. The scheduler goes by them.
    #[doc(hidden)]
    pub fn lifetime(&self) -> Lifetime {
        match self.idle_timeout_ms {
            Some(idle_timeout) => Lifetime::Lease { idle_timeout },
            None => Lifetime::UntilClosed,
        }
    }

    #[doc(hidden)]
    pub fn shape(&self) -> Shape {
        if self.batch_size > 1 {
            Shape::Gang {
                size: self.batch_size,
            }
        } else if self.max_instances == Some(1) {
            Shape::Single
        } else {
            Shape::Pool
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EndReason {
    Closed,
    /// A lease was idle for its timeout.
    Expired,
    /// A lease's process is gone, for this cause.
    Lost(String),
}

/// A session as it is stored and shown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SessionInfo {
    #[doc(hidden)]
    #[serde(rename = "key")]
    pub number: SessionNumber,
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
    pub parent: Option<SessionNumber>,
}

impl SessionInfo {
    /// What each instance holds for its whole life.
    #[doc(hidden)]
    pub fn reserved(&self) -> Resources {
        // A lease does not count against its node's limit of instances, so it must at least take some memory.
        const LEAST_LEASE_MEMORY: u64 = 16 << 20;
        let is_explicit = self.spec.resources.is_some() || self.spec.shape().is_gang();
        let mut resources = if is_explicit {
            self.slot
        } else {
            Resources {
                gpu: self.slot.gpu,
                ..Resources::NONE
            }
        };
        // A tenant's isolated instance may fill its memory and then sit idle, so its quota must count that.
        if self.spec.isolation != Isolation::None && !split_name(&self.id).0.is_empty() {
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
