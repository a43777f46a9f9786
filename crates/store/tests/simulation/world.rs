use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use flame_core::{
    ApplicationSpec, Caller, Millis, NodeSpec, Origin, Payload, Resources, SessionInfo, SessionNumber,
    SessionSpec, Status, TaskId, TaskState,
};

use crate::manager::Manager;
use crate::worker::{ToWorker, Worker};

const BUSY_STEPS: usize = 2500;
const QUIET_STEPS: usize = 100_000;

/// A client's batch, which it sends again until it hears that it was accepted.
struct Batch {
    session: SessionNumber,
    origin: Origin,
    inputs: Vec<Payload>,
}

pub struct World {
    random: Rng,
    now: Millis,
    with_faults: bool,
    manager: Manager,
    workers: Vec<Worker>,
    /// Workers whose last report is acknowledged at the next commit.
    owed_acks: BTreeSet<usize>,
    unanswered: Vec<Batch>,
    counter: u64,
    /// The tasks of each session in the order they started.
    starts: BTreeMap<SessionNumber, Vec<TaskId>>,
}

impl World {
    pub fn new(seed: u64, with_faults: bool) -> Self {
        let mut random = Rng::with_seed(seed);
        let workers = (0..random.usize(1..4)).map(|index| {
            let capacity = Resources {
                cpu: random.u64(2..5),
                memory: 8 << 30,
                gpu: 2,
            };
            Worker::new(NodeSpec {
                name: format!("n{index}"),
                capacity,
                ..Default::default()
            })
        });
        let workers = workers.collect();
        let mut manager = Manager::new();
        let (owed_acks, unanswered, starts) = Default::default();
        for (name, max_instances, delay) in [("quick", None, 0), ("few", Some(4), 1), ("flmping", None, 60)] {
            let spec = ApplicationSpec {
                max_instances,
                delay_release: Some(delay),
                ..Default::default()
            };
            manager
                .core
                .register_application(1, &Caller::administrator(), name, spec, None)
                .unwrap();
        }
        manager.step(1);
        manager.commit(1);
        Self {
            random,
            now: 1,
            with_faults,
            manager,
            workers,
            owed_acks,
            unanswered,
            counter: 0,
            starts,
        }
    }

    /// Returns how many tasks succeeded.
    pub fn run(mut self) -> usize {
        for _ in 0..BUSY_STEPS {
            match self.random.u16(..1000) {
                0..70 => self.client_acts(),
                70..78 if self.with_faults => self.fault(),
                _ => self.step(self.with_faults),
            }
            self.run_manager();
        }
        self.until("every task finishes", |world| {
            for info in world.open_sessions() {
                world
                    .manager
                    .core
                    .set_suspended(world.now, info.number, false)
                    .unwrap();
            }
            // A minimum is kept whoever waits, so finished sessions must close for the rest to fit.
            for info in world
                .open_sessions()
                .into_iter()
                .filter(|it| it.counts.pending + it.counts.running == 0)
            {
                world
                    .manager
                    .core
                    .close_session(world.now, info.number, false)
                    .unwrap();
            }
            world.manager.core.open_sessions().len() == 0
        });
        self.until("every process is gone", |world| {
            world.manager.core.instances(&Caller::administrator()).is_empty()
                && world.workers.iter().all(Worker::is_empty)
        });
        self.manager.commit(self.now);
        self.check()
    }

    fn until(&mut self, what: &str, mut is_done: impl FnMut(&mut Self) -> bool) {
        for step in 0..QUIET_STEPS {
            let done = step % 50 == 0 && is_done(self);
            self.run_manager();
            if done {
                return;
            }
            self.step(false);
        }
        let describe = |it: SessionInfo| format!("{:?} {it:?}", self.manager.core.why_waiting(it.number));
        let sessions: Vec<_> = self.open_sessions().into_iter().map(describe).collect();
        panic!(
            "stuck before {what}:\n{}\n{:?}",
            sessions.join("\n"),
            self.manager.core.instances(&Caller::administrator())
        );
    }

    fn open_sessions(&self) -> Vec<SessionInfo> {
        self.manager
            .core
            .open_sessions()
            .filter_map(|number| self.manager.core.open_session_info(number))
            .collect()
    }

    fn run_manager(&mut self) {
        for (node, id, order) in self.manager.step(self.now) {
            let worker = self
                .workers
                .iter_mut()
                .find(|worker| worker.spec.name == *node && worker.is_connected);
            if let Some(worker) = worker {
                worker.inbox.push_back(ToWorker::Order(id, order.clone()));
            }
        }
    }

    fn commit(&mut self) {
        self.run_manager();
        self.manager.commit(self.now);
        for index in std::mem::take(&mut self.owed_acks) {
            self.workers[index].inbox.push_back(ToWorker::Acknowledged);
        }
    }

    fn step(&mut self, may_fail: bool) {
        let index = self.random.usize(..self.workers.len());
        let worker = &mut self.workers[index];
        match self.random.u8(..7) {
            0 if self.random.bool() => self.manager.write(self.now),
            0 => self.commit(),
            1 => {
                for _ in 0..3 {
                    worker.receive();
                }
            }
            2 => worker.report(),
            3 => {
                for (session, task) in worker.work(&mut self.random, may_fail) {
                    self.starts.entry(session).or_default().push(task);
                }
            }
            4 => {
                let Some(report) = worker.outbox.take() else {
                    return;
                };
                for (id, report) in report {
                    self.manager.core.report(self.now, &worker.spec.name, id, report);
                }
                self.owed_acks.insert(index);
            }
            5 if !worker.is_connected && worker.unreachable_until <= self.now => {
                self.manager
                    .core
                    .node_attached(self.now, worker.spec.clone(), worker.hello());
            }
            _ => {
                self.now += self.random.u64(..40);
                self.manager.core.advance(self.now);
            }
        }
    }

    fn fault(&mut self) {
        let index = self.random.usize(..self.workers.len());
        if self.random.u8(..3) == 0 {
            for worker in &mut self.workers {
                worker.disconnect();
            }
            self.owed_acks.clear();
            self.now += 1;
            return self.manager.crash(self.now);
        }
        let worker = &mut self.workers[index];
        worker.disconnect();
        worker.unreachable_until = self.now + [0, 300, 3000][self.random.usize(..3)];
        self.owed_acks.remove(&index);
        self.manager.core.node_disconnected(self.now, &worker.spec.name);
        if self.random.u8(..3) == 0 {
            worker.crash();
        }
    }

    fn client_acts(&mut self) {
        self.counter += 1;
        let open: Vec<_> = self
            .manager
            .sessions
            .values()
            .filter(|it| it.ended.is_none())
            .map(|it| it.number)
            .collect();
        let mut chosen = self.random.choice(&open);
        if chosen.is_some() && open.len() <= 5 && self.random.u8(..6) == 0 {
            chosen = None;
        }
        let Some(&session) = chosen else {
            let spec = self.random_spec();
            // Every tenant may use a built-in application.
            let tenant = if spec.application == "flmping" {
                ["", "a", "b"][self.random.usize(..3)]
            } else {
                ""
            };
            self.manager
                .core
                .create_session(
                    self.now,
                    &Caller::of_tenant(tenant),
                    &format!("s{}", self.counter),
                    spec,
                )
                .unwrap();
            return;
        };
        match self.random.u8(..30) {
            0 => drop(self.manager.core.close_session(self.now, session, true).unwrap()),
            // Never the first node, so that the work can always go somewhere.
            29 => drop(self.manager.core.set_draining(
                self.now,
                &format!("n{}", self.random.u8(1..3)),
                self.random.bool(),
            )),
            1..5 => {
                let total = self
                    .manager
                    .core
                    .open_session_info(session)
                    .map_or(0, |info| info.counts.total());
                self.manager
                    .core
                    .cancel(self.now, session, total.saturating_sub(self.random.u64(..12)));
            }
            5..10 => self.resend(),
            10..12 => drop(
                self.manager
                    .core
                    .set_suspended(self.now, session, self.random.bool()),
            ),
            _ => {
                let inputs = (0..self.random.usize(1..12))
                    .map(|at| Some(format!("{}.{at}", self.counter).into()))
                    .collect();
                let batch = Batch {
                    session,
                    origin: Origin {
                        client: 1,
                        batch: self.counter,
                    },
                    inputs,
                };
                let _ = self
                    .manager
                    .submit(self.now, session, &batch.inputs, batch.origin);
                self.unanswered.push(batch);
            }
        }
    }

    /// As after lost replies: a batch that was accepted is found, and any other goes in again.
    fn resend(&mut self) {
        self.commit();
        self.unanswered.retain(
            |batch| match self.manager.find_batch(batch.session, batch.origin) {
                Some(tasks) => {
                    assert!(
                        tasks
                            .map(|task| &self.manager.accepted[&(batch.session, task)])
                            .eq(&batch.inputs)
                    );
                    false
                }
                None => self
                    .manager
                    .submit(self.now, batch.session, &batch.inputs, batch.origin)
                    .is_ok(),
            },
        );
    }

    fn random_spec(&mut self) -> SessionSpec {
        let random = &mut self.random;
        let resources = [
            None,
            None,
            Some("cpu=1,mem=1g"),
            Some("cpu=2,mem=1g,gpu=1"),
            Some("mem=3g"),
        ][random.usize(..5)];
        let application = random.choice(["quick", "few", "flmping"]).unwrap();
        let spec = SessionSpec {
            priority: random.u32(..2),
            resources: resources.map(|it| it.parse().unwrap()),
            ..SessionSpec::new(application)
        };
        match random.u8(..7) {
            6 => SessionSpec {
                batch_size: 2,
                resources: None,
                ..spec
            },
            0 => SessionSpec {
                idle_timeout_ms: Some(1500),
                ..spec
            },
            1 => SessionSpec {
                min_instances: 1,
                max_instances: Some(1),
                ..spec
            },
            2 => SessionSpec {
                retries: 2,
                max_instances: Some(3),
                ..spec
            },
            3 => SessionSpec {
                concurrency: 3,
                ..spec
            },
            _ => spec,
        }
    }

    fn check(mut self) -> usize {
        let Manager {
            accepted,
            outcomes,
            sessions,
            ..
        } = &self.manager;
        assert!(
            accepted.keys().eq(outcomes.keys()),
            "an accepted task has no outcome"
        );
        assert_eq!(
            accepted.values().collect::<BTreeSet<_>>().len(),
            accepted.len(),
            "a resent batch was accepted twice"
        );
        let succeeded: Vec<_> = outcomes
            .iter()
            .filter(|(_, outcome)| outcome.status == Status::Succeeded)
            .collect();
        assert!(
            succeeded
                .iter()
                .all(|(task, outcome)| outcome.output == accepted[task]),
            "a task got another's result"
        );
        for (number, starts) in &self.starts {
            // A power cut may have erased the session itself.
            let Some(spec) = sessions.get(number).map(|info| &info.spec) else {
                continue;
            };
            if spec.is_lease() || (spec.max_instances == Some(1) && !self.with_faults) {
                assert!(
                    starts.is_sorted_by(|one, next| one < next),
                    "calls ran twice or out of order: {starts:?}"
                );
            }
            assert!(
                self.with_faults || starts.iter().collect::<BTreeSet<_>>().len() == starts.len(),
                "a task ran twice"
            );
        }
        assert!(
            self.with_faults
                || outcomes
                    .values()
                    .all(|outcome| outcome.status.state() != TaskState::Failed)
        );
        let count = succeeded.len();
        self.manager.check_store();
        count
    }
}
