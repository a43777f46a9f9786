use std::collections::BTreeMap;
use std::ops::Range;

use flame_core::{
    Cluster, InstanceId, Millis, NodeName, Order, Origin, Outcome, Payload, Record, Result, SessionInfo,
    SessionNumber, Settings, TaskId, TenantPolicy,
};
use flame_store::{Limits, Store, open_sqlite};

/// A core and its store. What is not yet committed is lost in a crash.
pub struct Manager {
    pub core: Cluster,
    store: Box<dyn Store>,
    uncommitted: Vec<Record>,
    /// What clients have been told, which must stay true whatever happens later.
    pub accepted: BTreeMap<(SessionNumber, TaskId), Payload>,
    pub outcomes: BTreeMap<(SessionNumber, TaskId), Outcome>,
    pub sessions: BTreeMap<SessionNumber, SessionInfo>,
}

pub fn settings() -> Settings {
    let quota = TenantPolicy {
        quota: "cpu=2,mem=8g,gpu=1".parse().ok(),
        ..Default::default()
    };
    Settings {
        tenants: [("b".into(), quota)].into(),
        node_grace: 2000,
        max_instances_per_node: 5,
        ..Default::default()
    }
}

impl Manager {
    pub fn new() -> Self {
        let store = open_sqlite(None, Limits { max_logs: 0 }).unwrap();
        let (accepted, outcomes, sessions) = Default::default();
        Self {
            core: Cluster::new(settings()),
            store,
            uncommitted: Vec::new(),
            accepted,
            outcomes,
            sessions,
        }
    }

    /// Ends an event: schedules, checks the invariants, and returns the orders.
    pub fn step(&mut self, now: Millis) -> Vec<(NodeName, InstanceId, Order)> {
        self.core.schedule(now);
        self.core.check_invariants();
        let effects = self.core.take_effects();
        self.uncommitted.extend(effects.records);
        effects.orders
    }

    pub fn commit(&mut self, now: Millis) {
        if self.uncommitted.is_empty() {
            return;
        }
        self.store.commit(&self.uncommitted).unwrap();
        for record in std::mem::take(&mut self.uncommitted) {
            match record {
                Record::Submitted { session, inputs, .. } => {
                    self.core.submitted_is_written(now, session, inputs.end());
                    for (task, input) in inputs.into_tasks() {
                        assert!(
                            self.accepted.insert((session, task), input).is_none(),
                            "task {task} was given out twice"
                        );
                    }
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
                Record::Session(info) => drop(self.sessions.insert(info.number, *info)),
                _ => {}
            }
        }
    }

    /// Lets tasks run that are written but not flushed. Every crash here is a power cut, which erases them.
    pub fn write(&mut self, now: Millis) {
        for record in &self.uncommitted {
            if let Record::Submitted { session, inputs, .. } = record {
                self.core.submitted_is_written(now, *session, inputs.end());
            }
        }
    }

    /// A client's batch waits while its session is full.
    pub fn submit(
        &mut self,
        now: Millis,
        session: SessionNumber,
        inputs: &[Payload],
        origin: Origin,
    ) -> Result<()> {
        if !self.core.is_full(session) {
            self.core.submit(now, session, inputs.into(), Some(origin))?;
        }
        Ok(())
    }

    pub fn crash(&mut self, now: Millis) {
        self.uncommitted.clear();
        self.core = Cluster::recover(now, settings(), self.store.snapshot().unwrap());
    }

    pub fn find_batch(&mut self, session: SessionNumber, origin: Origin) -> Option<Range<TaskId>> {
        self.store.find_batch(session, origin, 0).unwrap()
    }

    /// The store reads back exactly what clients were told.
    pub fn check_store(&mut self) {
        let store = &mut self.store;
        for (number, info) in &self.sessions {
            let mut next = 1;
            while let tasks = store.tasks(*number, next..TaskId::MAX).unwrap()
                && !tasks.is_empty()
            {
                for task in tasks {
                    assert_eq!((task.id, &task.input), (next, &self.accepted[&(*number, next)]));
                    assert_eq!(task.ended.unwrap().1, self.outcomes[&(*number, next)]);
                    next += 1;
                }
            }
            assert_eq!(info.counts.total(), next - 1);
        }
    }
}
