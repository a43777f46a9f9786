//! Everything the core remembers. The other modules are the events that change it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use crate::schedule::{Claim, Rank};
use crate::timers::Timers;
use crate::*;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The slot of a session that names no resources.
    pub default_slot: Resources,
    pub use_priority: bool,
    pub use_fair_share: bool,
    /// Closed sessions kept; the earliest closed go first.
    pub max_closed_sessions: usize,
    /// Instances on one node, leases aside: memory limits those.
    pub max_instances_per_node: u64,
    /// Failed starts in a row after which a session gives up.
    pub bind_attempts: u32,
    /// How long a disconnected node's tasks wait for it.
    pub node_grace: Millis,
    /// How long an owned application outlives its owner's connection.
    pub owner_grace: Millis,
    /// Unfinished tasks in one session, in count and bytes, at which producers must wait.
    pub max_live_tasks: u64,
    pub max_live_bytes: usize,
    pub tenants: BTreeMap<String, TenantPolicy>,
    /// For the tenants that are not named above.
    pub other_tenants: TenantPolicy,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            default_slot: Resources { cpu: 1, memory: 1 << 30, gpu: 0 },
            use_priority: true,
            use_fair_share: true,
            max_closed_sessions: 10_000,
            max_instances_per_node: 128,
            bind_attempts: 5,
            node_grace: 30_000,
            owner_grace: 15_000,
            max_live_tasks: 1 << 18,
            max_live_bytes: 64 << 20,
            tenants: BTreeMap::new(),
            other_tenants: TenantPolicy::default(),
        }
    }
}

/// An unfinished task. It lives by value in its session's queue or on one instance.
#[derive(Debug)]
pub(crate) struct Task {
    pub id: TaskId,
    pub input: Payload,
    pub failed_attempts: u32,
    /// Cancelled while on an instance: it must not be queued again.
    pub doomed: bool,
    /// The store says that it is running.
    pub is_noted: bool,
}

impl Task {
    pub fn new(id: TaskId, input: Payload) -> Self {
        Self { id, input, failed_attempts: 0, doomed: false, is_noted: false }
    }

    pub fn note(&mut self, session: SessionKey, is_running: bool) -> Record {
        self.is_noted = is_running;
        Record::Attempts { session, task: self.id, failed: self.failed_attempts, is_running }
    }
}

#[derive(Debug)]
pub(crate) struct Session {
    /// `counts.pending` and `counts.running` are worked out on demand.
    pub info: SessionInfo,
    pub application: Arc<Application>,
    pub tenant: Tenant,
    /// Of the unfinished tasks that have any.
    pub affinity: HashMap<TaskId, Affinity>,
    pub affinity_bytes: usize,
    /// In id order.
    pub queue: VecDeque<Task>,
    pub next_task: TaskId,
    /// Tasks below this id are in the store, and only those may run.
    pub written_below: TaskId,
    pub live_tasks: u64,
    pub live_bytes: usize,
    pub instances: BTreeSet<InstanceId>,
    pub starting: u64,
    pub stopping: u64,
    /// Ready instances with no task.
    pub idle: BTreeSet<InstanceId>,
    /// Working instances that could be sent more.
    pub roomy: BTreeSet<InstanceId>,
    pub held: Resources,
    /// A moving average of running time, once a task has finished.
    pub task_nanos: Option<u64>,
    pub bind_failures: u32,
    pub backing_off: bool,
    /// The last bind error, once the session has stopped trying.
    pub gave_up: Option<Arc<str>>,
    /// The latest instance, and the time, at the last failure that was counted.
    pub last_failure: (InstanceId, Millis),
    /// Recovered, and waiting for the workers that may still be running its tasks.
    pub awaiting_workers: bool,
    pub fit_checked: bool,
    pub last_turn: u64,
    /// Where it stands in `Cluster::hungry`.
    pub hunger: Option<(Claim, Rank)>,
}

impl Session {
    pub fn new(info: SessionInfo, application: Arc<Application>) -> Self {
        Self {
            tenant: split_name(&info.id).0.into(),
            info,
            application,
            affinity: HashMap::new(),
            affinity_bytes: 0,
            queue: VecDeque::new(),
            next_task: 1,
            written_below: 1,
            live_tasks: 0,
            live_bytes: 0,
            instances: BTreeSet::new(),
            starting: 0,
            stopping: 0,
            idle: BTreeSet::new(),
            roomy: BTreeSet::new(),
            held: Resources::NONE,
            task_nanos: None,
            bind_failures: 0,
            backing_off: false,
            gave_up: None,
            last_failure: Default::default(),
            awaiting_workers: false,
            fit_checked: false,
            last_turn: 0,
            hunger: None,
        }
    }

    pub fn runnable(&self) -> usize {
        if self.awaiting_workers || self.info.suspension.is_some() {
            0
        } else {
            self.queue.partition_point(|task| task.id < self.written_below)
        }
    }

    pub fn concurrency(&self) -> usize {
        self.info.spec.concurrency.max(1) as usize
    }

    /// Instances that are not on their way out.
    pub fn staying(&self) -> u64 {
        self.instances.len() as u64 - self.stopping
    }

    /// Whether the session would be below its minimum with `leaving` fewer instances.
    pub fn needs(&self, leaving: u64) -> bool {
        self.staying() < u64::from(self.info.spec.min_instances) + leaving
    }

    /// What an instance holds for its whole life.
    pub fn reserved(&self) -> Claim {
        Claim { resources: self.info.reserved(), places: u64::from(!self.info.spec.is_lease()) }
    }

    /// What an instance holds on top of that, only while it starts or works.
    pub fn borrowed(&self) -> Claim {
        Claim { resources: self.info.slot - self.reserved().resources, places: 0 }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Instance {
    pub session: SessionKey,
    /// These outlast the session, as the process does for a moment.
    pub session_id: String,
    pub application: String,
    pub tenant: Tenant,
    pub confinement: Option<Confinement>,
    /// The affinity keys that it says it holds.
    pub keys: HashSet<bytes::Bytes>,
    pub node: NodeName,
    pub state: InstanceState,
    pub reserved: Claim,
    pub borrowed: Claim,
    pub borrowing: bool,
    pub gpus: Vec<u32>,
    /// In the order sent. The first few are running and the rest were sent ahead.
    pub tasks: VecDeque<Task>,
    pub task_bytes: usize,
    /// The last task announced as running.
    pub announced: TaskId,
    pub announced_at: Millis,
    pub recalls: u64,
    /// Its task waits for other tasks, so it lends out what it borrowed.
    pub waiting: bool,
    /// Its task is slower than expected, so nothing is sent ahead.
    pub stalled: bool,
    /// Another session is owed its resources: it gets no task until the scheduler has chosen again.
    pub yielding: bool,
    /// When it was asked, and how often it has been let off since it last had no task.
    pub asked_at: Millis,
    pub reprieves: u32,
    pub has_served: bool,
    pub turn_began: Millis,
}

impl Instance {
    /// One that is starting.
    pub fn new(now: Millis, session: &Session, node: &NodeName, gpus: Vec<u32>) -> Self {
        Self {
            session: session.info.key,
            session_id: session.info.id.clone(),
            application: session.application.name.clone(),
            tenant: session.tenant.clone(),
            confinement: (session.info.spec.isolation != Isolation::None).then(|| Confinement {
                application: split_name(&session.application.name).1.into(),
                isolation: session.info.spec.isolation,
                network: session.info.spec.network,
                session: session.info.key,
                is_lease: session.info.spec.is_lease(),
            }),
            node: node.clone(),
            reserved: session.reserved(),
            borrowed: session.borrowed(),
            gpus,
            turn_began: now,
            ..Self::default()
        }
    }

    pub fn holding(&self) -> Claim {
        if self.borrowing { self.reserved + self.borrowed } else { self.reserved }
    }
}

#[derive(Debug)]
pub(crate) struct Node {
    pub info: NodeInfo,
    /// See [`NodeRecord::joined`].
    pub joined: u64,
    /// May exceed the capacity for a while, when tasks that lent their CPU resume.
    pub used: Claim,
    pub instances: BTreeSet<InstanceId>,
}

#[derive(Debug)]
pub(crate) struct Registration {
    pub application: Arc<Application>,
    pub open: BTreeSet<SessionKey>,
    pub closed: BTreeSet<SessionKey>,
}

/// All that stays in memory of a closed session; the store has the rest.
#[derive(Debug)]
pub(crate) struct ClosedSession {
    pub id: String,
    pub application: String,
    pub standing: crate::access::Standing,
    pub at: Millis,
}

/// The state of one cluster.
#[derive(Debug, Default)]
pub struct Cluster {
    pub(crate) settings: Settings,
    pub(crate) applications: BTreeMap<String, Registration>,
    pub(crate) owned: BTreeSet<(String, String)>,
    pub(crate) instances_by_application: HashMap<String, BTreeSet<InstanceId>>,
    pub(crate) keys: HashMap<String, SessionKey>,
    /// Each open session that an isolated instance opened, after that instance's session.
    pub(crate) children: BTreeSet<(SessionKey, SessionKey)>,
    pub(crate) sessions: BTreeMap<SessionKey, Session>,
    pub(crate) closed: HashMap<SessionKey, ClosedSession>,
    pub(crate) closed_in_order: BTreeSet<(Millis, SessionKey)>,
    pub(crate) instances: BTreeMap<InstanceId, Instance>,
    pub(crate) nodes: BTreeMap<NodeName, Node>,
    /// Nodes that were attached when the last manager stopped, and have not yet come back.
    pub(crate) awaited: BTreeSet<NodeName>,
    pub(crate) capacity: Resources,
    pub(crate) usage: HashMap<Tenant, crate::tenants::Usage>,
    /// By digest.
    pub(crate) api_keys: BTreeMap<String, ApiKey>,
    pub(crate) provisioning_note: Option<String>,
    /// Sessions that could use more, grouped by tenant and by what they need, most deserving first.
    pub(crate) hungry: BTreeMap<(Tenant, Claim), BTreeSet<Rank>>,
    /// Sessions with new work for their working instances.
    pub(crate) to_feed: BTreeSet<SessionKey>,
    /// The instances that the last round asked to give way.
    pub(crate) asked: BTreeSet<InstanceId>,
    pub(crate) placement_is_due: bool,
    pub(crate) turns: u64,
    pub(crate) last_number: u64,
    pub(crate) timers: Timers,
    pub(crate) effects: Effects,
}

impl Cluster {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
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
