//! An instance, as the manager knows it.

use std::collections::{BTreeSet, HashSet, VecDeque};

use super::allocation::Allocation;
use super::session::Session;
use super::task::Task;
use crate::model::{
    Confinement, InstanceState, Isolation, Millis, NodeName, Order, SessionNumber, TaskId, Tenant,
    payload_size, split_name,
};

#[derive(Debug, Default)]
pub(crate) struct Instance {
    pub session: SessionNumber,
    /// These outlast the session, as the process does for a moment.
    pub session_id: String,
    pub application: String,
    pub tenant: Tenant,
    pub confinement: Option<Confinement>,
    /// The affinity keys that it says it holds.
    pub affinity_keys: HashSet<bytes::Bytes>,
    pub node: NodeName,
    pub state: InstanceState,
    pub reserved: Allocation,
    pub borrowed: Allocation,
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
    pub is_giving_way: bool,
    /// When it was asked, and how often it has been exempted since it last had no task.
    pub asked_at: Millis,
    pub exemptions: u32,
    pub has_served: bool,
    /// When it last got the resources to work with.
    pub slice_began: Millis,
}

impl Instance {
    /// One that is starting.
    pub fn new(now: Millis, session: &Session, node: &NodeName, gpus: Vec<u32>) -> Self {
        Self {
            session: session.info.number,
            session_id: session.info.id.clone(),
            application: session.application.name.clone(),
            tenant: session.tenant.clone(),
            confinement: (session.info.spec.isolation != Isolation::None).then(|| Confinement {
                application: split_name(&session.application.name).1.into(),
                isolation: session.info.spec.isolation,
                network: session.info.spec.network,
                session: session.info.number,
                is_lease: session.is_lease(),
            }),
            node: node.clone(),
            reserved: session.reserved(),
            borrowed: session.borrowed(),
            gpus,
            slice_began: now,
            ..Self::default()
        }
    }

    pub fn allocation(&self) -> Allocation {
        if self.borrowing {
            self.reserved + self.borrowed
        } else {
            self.reserved
        }
    }

    pub fn push_task(&mut self, task: Task) {
        self.task_bytes += payload_size(&task.input);
        self.tasks.push_back(task);
    }

    /// It gets no more tasks for now. Returns the order that takes back those sent ahead.
    pub fn give_way(&mut self, concurrency: usize) -> Option<Order> {
        let was_giving_way = std::mem::replace(&mut self.is_giving_way, true);
        let has_tasks_ahead = self.tasks.len() > concurrency;
        (has_tasks_ahead && !was_giving_way).then_some(Order::Recall)
    }

    /// Returns the others.
    pub fn keep_only(&mut self, kept: &[TaskId]) -> Vec<Task> {
        let kept: BTreeSet<_> = kept.iter().collect();
        let (stay, others): (Vec<_>, _) = self.tasks.drain(..).partition(|task| kept.contains(&task.id));
        self.task_bytes = 0;
        for task in stay {
            self.push_task(task);
        }
        others
    }

    /// `None` if the task is not here, as with a report from a superseded attempt.
    pub fn take(&mut self, id: TaskId) -> Option<Task> {
        let index = self.tasks.iter().position(|task| task.id == id)?;
        let task = self.tasks.remove(index)?;
        self.task_bytes -= payload_size(&task.input);
        Some(task)
    }
}
