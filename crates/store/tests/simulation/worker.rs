use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use flame_core::{
    ExistingInstance, Exit, InstanceId, InstanceReport, Millis, NodeSpec, Order, Outcome, Payload, Run,
    SessionInfo, SessionNumber, Status, TaskId,
};

pub type Report = Vec<(InstanceId, InstanceReport)>;

/// One way of a connection. Messages keep their order, and are lost when it breaks.
pub enum ToWorker {
    Order(InstanceId, Order),
    Acknowledged,
}

struct Instance {
    session: SessionInfo,
    gpus: Vec<u32>,
    running: Vec<(TaskId, Payload)>,
    ahead: VecDeque<(TaskId, Payload)>,
    cancelled: Vec<TaskId>,
    draft: InstanceReport,
    unacknowledged: Vec<Run<Outcome>>,
    has_news: bool,
    exit_is_reported: bool,
    is_stopping: bool,
}

/// It keeps the real worker's side of the protocol. A task's output is its input.
pub struct Worker {
    pub spec: NodeSpec,
    pub is_connected: bool,
    pub unreachable_until: Millis,
    pub inbox: VecDeque<ToWorker>,
    pub outbox: Option<Report>,
    is_awaiting_ack: bool,
    instances: BTreeMap<InstanceId, Instance>,
}

impl Worker {
    pub fn new(spec: NodeSpec) -> Self {
        let (inbox, instances) = Default::default();
        Self {
            spec,
            is_connected: false,
            unreachable_until: 0,
            inbox,
            outbox: None,
            is_awaiting_ack: false,
            instances,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.instances.is_empty()
    }

    pub fn crash(&mut self) {
        self.instances.clear();
    }

    pub fn disconnect(&mut self) {
        self.is_connected = false;
        self.is_awaiting_ack = false;
        self.outbox = None;
        self.inbox.clear();
        for instance in self.instances.values_mut() {
            let again = instance.tasks();
            let resent = std::mem::take(&mut instance.unacknowledged)
                .into_iter()
                .filter(|run| !again.contains(&run.first));
            let before = instance.draft.outcomes.len();
            instance.draft.outcomes.splice(..0, resent);
            instance.draft.resent |= instance.draft.outcomes.len() > before;
            instance.exit_is_reported = false;
        }
    }

    pub fn hello(&mut self) -> Vec<ExistingInstance> {
        self.is_connected = true;
        let existing = self.instances.iter_mut().map(|(id, instance)| {
            instance.has_news = true;
            let is_alive = instance.draft.exit.is_none();
            ExistingInstance {
                id: *id,
                session: instance.session.number,
                session_id: instance.session.id.clone(),
                reserved: is_alive.then(|| instance.session.spec.resources.unwrap_or_default()),
                gpus: if is_alive {
                    instance.gpus.clone()
                } else {
                    Vec::new()
                },
                tasks: instance.tasks(),
                recalls: instance.draft.recalls,
            }
        });
        existing.collect()
    }

    pub fn receive(&mut self) {
        match self.inbox.pop_front() {
            Some(ToWorker::Acknowledged) => {
                self.is_awaiting_ack = false;
                self.instances.retain(|_, instance| !instance.exit_is_reported);
                for instance in self.instances.values_mut() {
                    instance.unacknowledged.clear();
                }
            }
            Some(ToWorker::Order(id, Order::Start { session, gpus, .. })) => {
                let (
                    running,
                    ahead,
                    cancelled,
                    draft,
                    unacknowledged,
                    has_news,
                    exit_is_reported,
                    is_stopping,
                ) = Default::default();
                let instance = Instance {
                    session: *session,
                    gpus,
                    running,
                    ahead,
                    cancelled,
                    draft,
                    unacknowledged,
                    has_news,
                    exit_is_reported,
                    is_stopping,
                };
                assert!(
                    self.instances.insert(id, instance).is_none(),
                    "{id} was started twice"
                );
            }
            Some(ToWorker::Order(id, order)) => {
                if let Some(instance) = self.instances.get_mut(&id) {
                    instance.obey(order.clone());
                }
            }
            None => {}
        }
    }

    pub fn report(&mut self) {
        if self.is_connected && !self.is_awaiting_ack {
            let changed = self
                .instances
                .iter_mut()
                .filter(|(_, instance)| instance.has_news);
            self.outbox = Some(changed.map(|(id, instance)| (*id, instance.report())).collect())
                .filter(|it: &Report| !it.is_empty());
            self.is_awaiting_ack = self.outbox.is_some();
        }
    }

    /// Lets each instance do a little, and returns the tasks that started.
    pub fn work(&mut self, random: &mut Rng, may_fail: bool) -> Vec<(SessionNumber, TaskId)> {
        let mut started = Vec::new();
        for instance in self
            .instances
            .values_mut()
            .filter(|instance| instance.draft.exit.is_none())
        {
            for _ in 0..random.usize(..4) {
                let fails = may_fail && random.u8(..60) == 0;
                started.extend(
                    instance
                        .step(random, fails)
                        .map(|task| (instance.session.number, task)),
                );
            }
        }
        started
    }
}

impl Instance {
    fn tasks(&self) -> Vec<TaskId> {
        let finished = self.draft.outcomes.iter().map(|run| run.first);
        finished
            .chain(self.running.iter().chain(&self.ahead).map(|(task, _)| *task))
            .collect()
    }

    fn obey(&mut self, order: Order) {
        match order {
            _ if self.draft.exit.is_some() || self.is_stopping => {}
            Order::Run { recalls, .. } if recalls < self.draft.recalls => {}
            Order::Run { tasks, .. } => self.ahead.extend(tasks.into_iter().flat_map(Run::into_tasks)),
            Order::Recall => self.recall(),
            Order::Cancel(task) => {
                self.recall();
                self.cancelled.push(task);
            }
            Order::Stop => self.is_stopping = true,
            Order::Start { .. } => unreachable!(),
        }
    }

    fn recall(&mut self) {
        if !self.ahead.is_empty() {
            self.ahead.clear();
            self.draft.recalls += 1;
            self.has_news = true;
        }
    }

    fn report(&mut self) -> InstanceReport {
        let report = InstanceReport {
            kept: self.running.iter().map(|(task, _)| *task).collect(),
            ..self.draft.clone()
        };
        self.unacknowledged = std::mem::take(&mut self.draft.outcomes);
        (self.draft.busy_nanos, self.draft.resent, self.has_news) = Default::default();
        self.exit_is_reported = report.exit.is_some();
        report
    }

    fn step(&mut self, random: &mut Rng, fails: bool) -> Option<TaskId> {
        if self.draft.exit.is_some() {
            return None;
        } else if self.is_stopping {
            self.exit(Exit::Stopped);
        } else if !self.draft.ready {
            self.draft.ready = !fails;
            self.has_news = true;
            self.draft.exit = fails.then(|| Exit::BindFailed {
                code: 12,
                detail: "no".into(),
            });
        } else if fails && random.bool() {
            for (task, _) in std::mem::take(&mut self.running) {
                self.finish(task, Outcome::failure(Status::Crashed, "died"));
            }
            self.exit(Exit::Died("died".into()));
        } else if self.running.len() < self.session.spec.concurrency.max(1) as usize && !self.ahead.is_empty()
        {
            self.running.extend(self.ahead.pop_front());
            return self.running.last().map(|(task, _)| *task);
        } else if !self.running.is_empty() && random.u8(..20) == 0 {
            self.draft.stalled = true;
            self.draft.waiting = random.bool();
            self.has_news = true;
            self.recall();
        } else if !self.running.is_empty() {
            let (task, input) = self.running.remove(random.usize(..self.running.len()));
            self.draft.busy_nanos += 10u64.pow(random.u32(3..7));
            self.finish(
                task,
                if fails {
                    Outcome::failure(Status::Failed, "no")
                } else {
                    Outcome::success(input)
                },
            );
        }
        None
    }

    fn finish(&mut self, task: TaskId, outcome: Outcome) {
        let outcome = if self.cancelled.contains(&task) {
            Outcome::cancelled()
        } else {
            outcome
        };
        self.draft.outcomes.push(Run {
            first: task,
            items: vec![outcome],
        });
        self.draft.stalled = false;
        self.draft.waiting = false;
        self.has_news = true;
    }

    fn exit(&mut self, exit: Exit) {
        (self.running, self.ahead) = Default::default();
        self.draft.exit = Some(exit);
        self.has_news = true;
    }
}
