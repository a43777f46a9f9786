//! An open session.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use super::allocation::{Allocation, Rank};
use super::task::Task;
use crate::model::{
    Affinity, Application, InstanceId, Lifetime, Millis, Resources, SessionInfo, Shape, TaskId, Tenant,
    payload_size, split_name,
};

#[derive(Debug)]
pub(crate) struct Session {
    /// `counts.pending` and `counts.running` are worked out on demand.
    pub info: SessionInfo,
    pub application: Arc<Application>,
    pub tenant: Tenant,
    pub lifetime: Lifetime,
    pub shape: Shape,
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
    pub with_room: BTreeSet<InstanceId>,
    pub allocated: Resources,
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
    /// The value of `Cluster::grants` when it was last served.
    pub last_served: u64,
    /// What it could use next, and where it stands in `Cluster::demand`.
    pub demand: Option<(Allocation, Rank)>,
}

impl Session {
    pub fn new(info: SessionInfo, application: Arc<Application>) -> Self {
        Self {
            tenant: split_name(&info.id).0.into(),
            lifetime: info.spec.lifetime(),
            shape: info.spec.shape(),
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
            with_room: BTreeSet::new(),
            allocated: Resources::NONE,
            task_nanos: None,
            bind_failures: 0,
            backing_off: false,
            gave_up: None,
            last_failure: Default::default(),
            awaiting_workers: false,
            fit_checked: false,
            last_served: 0,
            demand: None,
        }
    }

    pub fn is_lease(&self) -> bool {
        self.lifetime.is_lease()
    }

    pub fn enqueue(&mut self, task: Task) {
        self.live_tasks += 1;
        self.live_bytes += payload_size(&task.input);
        self.queue.push_back(task);
    }

    /// How many of its queued tasks may start now.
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
    pub fn reserved(&self) -> Allocation {
        let instances = match self.lifetime {
            Lifetime::UntilClosed => 1,
            // Memory limits the leases on a node, not their number.
            Lifetime::Lease { .. } => 0,
        };
        Allocation {
            resources: self.info.reserved(),
            instances,
        }
    }

    /// What an instance holds on top of that, only while it starts or works.
    pub fn borrowed(&self) -> Allocation {
        Allocation {
            resources: self.info.slot - self.reserved().resources,
            instances: 0,
        }
    }

    /// What a starting or working instance holds in all.
    pub fn full_allocation(&self) -> Allocation {
        self.reserved() + self.borrowed()
    }
}
