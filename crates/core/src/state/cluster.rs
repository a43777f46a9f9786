//! The whole cluster, with the indexes that keep each event cheap.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::allocation::{Allocation, Rank};
use super::instance::Instance;
use super::session::Session;
use super::timers::Timers;
use crate::model::{
    ApiKey, Application, Effects, InstanceId, Millis, NodeInfo, NodeName, Resources, SessionNumber, Settings,
    Tenant, Visibility,
};

/// What a tenant's instances have now. It lasts as long as the tenant has any.
#[derive(Debug, Default)]
pub(crate) struct Usage {
    pub instances: BTreeSet<InstanceId>,
    pub allocated: Resources,
    /// Instances that are starting or working.
    pub working: u64,
    /// The value of `Cluster::grants` when it was last served.
    pub last_served: u64,
}

#[derive(Debug)]
pub(crate) struct Node {
    pub info: NodeInfo,
    /// See [`NodeRecord::joined`].
    pub joined: u64,
    /// May exceed the capacity for a while, when tasks that lent their CPU resume.
    pub used: Allocation,
    pub instances: BTreeSet<InstanceId>,
}

#[derive(Debug)]
pub(crate) struct Registration {
    pub application: Arc<Application>,
    pub open: BTreeSet<SessionNumber>,
    pub closed: BTreeSet<SessionNumber>,
}

/// All that stays in memory of a closed session; the store has the rest.
#[derive(Debug)]
pub(crate) struct ClosedSession {
    pub id: String,
    pub application: String,
    pub visibility: Visibility,
    pub at: Millis,
}

/// The state of one cluster.
#[derive(Debug, Default)]
pub struct Cluster {
    pub(crate) settings: Settings,
    pub(crate) applications: BTreeMap<String, Registration>,
    /// Each application that has an owner, after that owner.
    pub(crate) owned: BTreeSet<(String, String)>,
    pub(crate) instances_by_application: HashMap<String, BTreeSet<InstanceId>>,
    /// Of open and closed sessions, by id.
    pub(crate) session_numbers: HashMap<String, SessionNumber>,
    /// Each open session that an isolated instance opened, after that instance's session.
    pub(crate) children: BTreeSet<(SessionNumber, SessionNumber)>,
    pub(crate) sessions: BTreeMap<SessionNumber, Session>,
    pub(crate) closed: HashMap<SessionNumber, ClosedSession>,
    pub(crate) closed_in_order: BTreeSet<(Millis, SessionNumber)>,
    pub(crate) instances: BTreeMap<InstanceId, Instance>,
    pub(crate) nodes: BTreeMap<NodeName, Node>,
    /// Nodes that were attached when the last manager stopped, and have not yet come back.
    pub(crate) awaited: BTreeSet<NodeName>,
    pub(crate) capacity: Resources,
    pub(crate) usage: HashMap<Tenant, Usage>,
    /// By digest.
    pub(crate) api_keys: BTreeMap<String, ApiKey>,
    pub(crate) provisioning_note: Option<String>,
    /// Sessions that could use more, grouped by tenant and by what they need, most deserving first.
    pub(crate) demand: BTreeMap<(Tenant, Allocation), BTreeSet<Rank>>,
    /// Sessions with new work for their working instances.
    pub(crate) to_feed: BTreeSet<SessionNumber>,
    /// The instances that the last round asked to give way.
    pub(crate) asked: BTreeSet<InstanceId>,
    pub(crate) placement_is_due: bool,
    /// How often a session has been served.
    pub(crate) grants: u64,
    pub(crate) last_number: u64,
    pub(crate) timers: Timers,
    pub(crate) effects: Effects,
}

impl Cluster {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            ..Self::default()
        }
    }

    pub fn take_effects(&mut self) -> Effects {
        std::mem::take(&mut self.effects)
    }

    /// A number that no earlier manager used, even one that stored nothing, because it follows the clock.
    pub(crate) fn fresh_number(&mut self, now: Millis) -> u64 {
        self.last_number = (self.last_number + 1).max(now * 1000);
        self.last_number
    }
}
