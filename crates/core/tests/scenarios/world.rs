use std::collections::{BTreeMap, VecDeque};

use flame_core::{
    ApplicationSpec, Caller, Cluster, Effects, EndReason, ExistingInstance, Exit, InstanceId, InstanceReport,
    Millis, NodeName, NodeSpec, Order, Outcome, Record, Resources, Run, SessionNumber, SessionSpec, Settings,
    Status, TaskId,
};

pub const SECOND: Millis = 1000;

pub struct Process {
    pub session: SessionNumber,
    pub node: NodeName,
    pub gpus: Vec<u32>,
    pub tasks: VecDeque<TaskId>,
    pub interrupted: Vec<TaskId>,
    recalls: u64,
}

/// A core with workers that obey at once, and tasks that end when the test says so.
pub struct World {
    pub core: Cluster,
    pub now: Millis,
    pub processes: BTreeMap<InstanceId, Process>,
    pub outcomes: BTreeMap<(SessionNumber, TaskId), Outcome>,
    pub ended: BTreeMap<SessionNumber, EndReason>,
    pub starts: usize,
    /// What each start fails with, if anything.
    pub start_error: Option<&'static str>,
}

pub fn spec() -> SessionSpec {
    SessionSpec::new("app")
}

pub fn reserving(resources: &str) -> SessionSpec {
    SessionSpec {
        resources: Some(resources.parse().unwrap()),
        ..spec()
    }
}

impl World {
    pub fn new(capacity: &str) -> Self {
        Self::with(Settings::default(), capacity)
    }

    pub fn with(settings: Settings, capacity: &str) -> Self {
        let (processes, outcomes, ended) = Default::default();
        let mut world = Self {
            core: Cluster::new(settings),
            now: 1,
            processes,
            outcomes,
            ended,
            starts: 0,
            start_error: None,
        };
        world
            .core
            .register_application(
                1,
                &Caller::administrator(),
                "app",
                ApplicationSpec::default(),
                None,
            )
            .unwrap();
        world.attach("a", capacity);
        world
    }

    pub fn attach(&mut self, name: &str, capacity: &str) {
        let capacity = Resources {
            memory: 64 << 30,
            ..Resources::NONE
        }
        .with_overrides(capacity)
        .unwrap();
        let existing = self
            .processes
            .iter()
            .filter(|(_, process)| &*process.node == name)
            .map(|(id, process)| ExistingInstance {
                id: *id,
                session: process.session,
                gpus: process.gpus.clone(),
                tasks: process.tasks.clone().into(),
                recalls: process.recalls,
                reserved: Some(Resources::NONE),
                session_id: String::new(),
            });
        self.core.node_attached(
            self.now,
            NodeSpec {
                name: name.into(),
                capacity,
                ..Default::default()
            },
            existing.collect(),
        );
        self.run_until_idle();
    }

    pub fn open(&mut self, spec: SessionSpec, tasks: usize) -> SessionNumber {
        let id = format!("s{}", self.core.open_sessions().len() + self.ended.len());
        let number = self
            .core
            .create_session(self.now, &Caller::administrator(), &id, spec)
            .unwrap();
        self.submit(number, tasks);
        number
    }

    pub fn submit(&mut self, number: SessionNumber, tasks: usize) {
        self.core
            .submit(self.now, number, vec![None; tasks], None)
            .unwrap();
        self.run_until_idle();
    }

    pub fn advance(&mut self, by: Millis) {
        let until = self.now + by;
        while let Some(due) = self.core.next_deadline().filter(|due| *due <= until) {
            self.now = self.now.max(due);
            self.core.advance(self.now);
            self.run_until_idle();
        }
        self.now = until;
    }

    pub fn instances(&self, number: SessionNumber) -> Vec<InstanceId> {
        self.processes
            .iter()
            .filter(|(_, process)| process.session == number)
            .map(|(id, _)| *id)
            .collect()
    }

    pub fn running(&self, number: SessionNumber) -> usize {
        self.core.running_tasks(number).count()
    }

    pub fn status(&self, number: SessionNumber, task: TaskId) -> Option<Status> {
        self.outcomes.get(&(number, task)).map(|outcome| outcome.status)
    }

    /// Ends the running task of the session's first working instance, as one that took a second.
    pub fn finish(&mut self, number: SessionNumber) {
        self.end(number, Outcome::success(None), 1_000_000_000, None);
    }

    /// Likewise, if this instance has a task.
    pub fn finish_on(&mut self, id: InstanceId) {
        let Some(first) = self
            .processes
            .get_mut(&id)
            .and_then(|process| process.tasks.pop_front())
        else {
            return;
        };
        let outcomes = vec![Run {
            first,
            items: vec![Outcome::success(None)],
        }];
        self.report(
            id,
            InstanceReport {
                outcomes,
                busy_nanos: 1_000_000_000,
                ..Default::default()
            },
        );
        self.run_until_idle();
    }

    pub fn end(&mut self, number: SessionNumber, outcome: Outcome, busy_nanos: u64, exit: Option<Exit>) {
        let (id, process) = self
            .processes
            .iter_mut()
            .find(|(_, it)| it.session == number && !it.tasks.is_empty())
            .unwrap();
        let id = *id;
        let outcomes = vec![Run {
            first: process.tasks.pop_front().unwrap(),
            items: vec![outcome],
        }];
        self.report(
            id,
            InstanceReport {
                outcomes,
                busy_nanos,
                exit,
                ..Default::default()
            },
        );
        self.run_until_idle();
    }

    /// As a worker does when a task turns out slow, or starts to wait for others.
    pub fn hand_back(&mut self, id: InstanceId, report: InstanceReport) {
        let process = self.processes.get_mut(&id).unwrap();
        process.recalls += u64::from(process.tasks.len() > 1);
        process.tasks.truncate(1);
        let kept = process.tasks.clone().into();
        self.report(id, InstanceReport { kept, ..report });
    }

    pub fn run_until_idle(&mut self) {
        loop {
            self.core.schedule(self.now);
            self.core.check_invariants();
            let Effects { records, orders, .. } = self.core.take_effects();
            if records.is_empty() && orders.is_empty() {
                return;
            }
            for record in records {
                self.commit(record);
            }
            for (node, id, order) in orders {
                self.obey(node, id, order);
            }
        }
    }

    fn report(&mut self, id: InstanceId, report: InstanceReport) {
        let node = self.processes[&id].node.clone();
        let recalls = self.processes[&id].recalls;
        if report.exit.is_some() {
            self.processes.remove(&id);
        }
        self.core.report(
            self.now,
            &node,
            id,
            InstanceReport {
                ready: report.exit.is_none(),
                recalls,
                ..report
            },
        );
    }

    fn commit(&mut self, record: Record) {
        match record {
            Record::Submitted { session, inputs, .. } => {
                self.core.submitted_is_written(self.now, session, inputs.end())
            }
            Record::Finished {
                session, outcomes, ..
            } => {
                for (task, outcome) in outcomes.into_tasks() {
                    assert!(
                        self.outcomes.insert((session, task), outcome).is_none(),
                        "task {task} ended twice"
                    );
                }
            }
            Record::Session(info) => self
                .ended
                .extend(info.ended.map(|(_, reason)| (info.number, reason))),
            _ => {}
        }
    }

    fn obey(&mut self, node: NodeName, id: InstanceId, order: Order) {
        match (order, self.processes.get_mut(&id)) {
            (Order::Start { session, gpus, .. }, _) => {
                self.starts += 1;
                let process = Process {
                    session: session.number,
                    node,
                    gpus,
                    tasks: VecDeque::new(),
                    interrupted: Vec::new(),
                    recalls: 0,
                };
                self.processes.insert(id, process);
                let exit = self.start_error.map(|detail| Exit::BindFailed {
                    code: 12,
                    detail: detail.into(),
                });
                self.report(
                    id,
                    InstanceReport {
                        exit,
                        ..Default::default()
                    },
                );
            }
            (Order::Run { tasks, .. }, Some(process)) => process
                .tasks
                .extend(tasks.iter().flat_map(|run| run.first..run.end())),
            (Order::Recall, Some(_)) => self.hand_back(id, InstanceReport::default()),
            (Order::Cancel(task), Some(process)) => {
                process.interrupted.push(task);
                self.hand_back(id, InstanceReport::default());
            }
            (Order::Stop, Some(_)) => self.report(
                id,
                InstanceReport {
                    exit: Some(Exit::Stopped),
                    ..Default::default()
                },
            ),
            (_, None) => {}
        }
    }
}
