//! What workers report of their instances: results, recalled tasks and exits.

use crate::model::{
    EndReason, Event, Exit, InstanceId, InstanceReport, InstanceState, Lifetime, Millis, Outcome, Run,
    SessionNumber, Status, TaskState,
};
use crate::state::{Cluster, Task, Timer, broken_invariant};

/// Reruns that a task gets for lost nodes, on top of its session's `retries`.
const NODE_LOSS_RERUNS: u32 = 3;

const FIRST_BACKOFF: Millis = 100;

pub(crate) const LONGEST_BACKOFF: Millis = 10_000;

impl Cluster {
    /// Takes in all that has happened to one instance since its last report.
    pub fn report(&mut self, now: Millis, node: &str, id: InstanceId, report: InstanceReport) {
        // Expected: a worker that was given up on still reports the instances that it had.
        let Some(instance) = self
            .instances
            .get_mut(&id)
            .filter(|instance| &*instance.node == node)
        else {
            return;
        };
        let number = instance.session;
        if instance.waiting != report.waiting {
            self.placement_is_due = true;
        }
        instance.waiting = report.waiting;
        instance.stalled = report.stalled;
        if let Some(keys) = report.affinity {
            instance.affinity_keys = keys.into_iter().collect();
        }

        let mut ended = Vec::with_capacity(report.outcomes.iter().map(|run| run.items.len()).sum());
        for (task_id, outcome) in report.outcomes.into_iter().flat_map(Run::into_tasks) {
            if let Some(task) = instance.take(task_id) {
                ended.push((task, outcome));
            }
        }
        let mut returned = Vec::new();
        if report.recalls > instance.recalls {
            returned = instance.keep_only(&report.kept);
        }
        instance.recalls = report.recalls;

        if let Some(session) = self.sessions.get_mut(&number) {
            if report.ready && instance.state == InstanceState::Binding {
                instance.state = InstanceState::Bound;
                instance.slice_began = now;
                // Only now can it be asked to give way.
                self.placement_is_due = true;
                session.starting -= 1;
                session.gave_up = None;
            }
            if report.stalled {
                for task in instance.tasks.iter_mut().take(session.concurrency()) {
                    if !task.is_recorded_running {
                        self.effects.records.push(task.record_attempts(number, true));
                    }
                }
            }
            if !ended.is_empty() {
                instance.has_served = true;
                session.bind_failures = 0;
                let mean = report.busy_nanos / ended.len() as u64;
                session.task_nanos = Some(session.task_nanos.map_or(mean, |before| before.midpoint(mean)));
            }
            let retries = session.info.spec.retries;
            if retries > 0 {
                // A resent failure may have been counted already, and an extra attempt is better than a
                // lost one.
                let retried = ended.extract_if(.., |(task, outcome)| {
                    outcome.status.state() == TaskState::Failed
                        && (report.resent || self.may_try_again(number, task, retries))
                });
                returned.extend(retried.map(|(task, _)| task));
            }
        }
        self.finish(now, number, ended);
        self.requeue(now, number, returned);
        match report.exit {
            Some(exit) => self.instance_exited(now, id, exit),
            None => self.carry_on(now, id),
        }
        self.refresh(now, number);
    }

    /// The instance vanished with its node, so nobody knows how far its tasks had come.
    pub(crate) fn instance_lost(&mut self, now: Millis, id: InstanceId, cause: &str) {
        let Some(instance) = self.instances.get(&id) else {
            return broken_invariant("a node lists only known instances");
        };
        let number = instance.session;
        let may_have_state = instance.state != InstanceState::Binding || instance.has_served;
        let mut tasks = self.take_tasks(id);
        self.remove_instance(id);
        // Expected: it outlasted its session, and so had no tasks.
        let Some(session) = self.sessions.get(&number) else {
            return;
        };
        if session.is_lease() && may_have_state {
            self.requeue(now, number, tasks);
            self.end_session(now, number, EndReason::Lost(cause.into()));
            return;
        }
        let ahead = tasks.split_off(tasks.len().min(session.concurrency()));
        self.attempts_lost(now, number, tasks, cause);
        self.requeue(now, number, ahead);
        self.refresh(now, number);
    }

    /// These tasks were running on a node that is gone. Each runs again, if it has an attempt left.
    pub(crate) fn attempts_lost(
        &mut self,
        now: Millis,
        number: SessionNumber,
        mut tasks: Vec<Task>,
        cause: &str,
    ) {
        let allowed = self.sessions[&number]
            .info
            .spec
            .retries
            .saturating_add(NODE_LOSS_RERUNS);
        let spent: Vec<_> = tasks
            .extract_if(.., |task| {
                !task.is_cancelled && !self.may_try_again(number, task, allowed)
            })
            .collect();
        let outcome = Outcome::failure(
            Status::Lost,
            format!("{cause}, and the task has had all its attempts"),
        );
        self.finish(now, number, spent.into_iter().map(|task| (task, outcome.clone())));
        self.requeue(now, number, tasks);
    }

    fn instance_exited(&mut self, now: Millis, id: InstanceId, exit: Exit) {
        let unstarted = self.take_tasks(id);
        let Some(instance) = self.remove_instance(id) else {
            return broken_invariant("only a known instance exits");
        };
        let number = instance.session;
        self.requeue(now, number, unstarted);
        // Expected: it was told to stop, so its exit means nothing more.
        if instance.state == InstanceState::Unbinding {
            return;
        }
        let Some(session) = self.sessions.get(&number) else {
            return broken_invariant("a session's instances are stopped when it ends");
        };
        let lifetime = session.lifetime;
        let who = format!("Executor <{id}> on node <{}>", instance.node);
        let (failed_to_start, cause) = match exit {
            Exit::Stopped => (false, format!("the worker on node <{}> shut down", instance.node)),
            Exit::BindFailed { code, detail } => {
                let message = format!("{who} failed to bind session with return_code <{code}>: {detail}");
                self.add_event(now, number, Event::BIND_FAILED, message);
                (true, detail)
            }
            Exit::Died(cause) => {
                self.add_event(now, number, Event::INSTANCE_DIED, format!("{who} died: {cause}"));
                (!instance.has_served, cause)
            }
        };
        match lifetime {
            Lifetime::Lease { .. } => {
                self.end_session(now, number, EndReason::Lost(cause));
            }
            Lifetime::UntilClosed if failed_to_start => self.back_off(now, number, id, &cause),
            Lifetime::UntilClosed => {}
        }
    }

    /// Counts a failed start, and pauses or gives up.
    fn back_off(&mut self, now: Millis, number: SessionNumber, id: InstanceId, cause: &str) {
        let limit = self.settings.bind_attempts;
        let Some(session) = self.sessions.get_mut(&number) else {
            return broken_invariant("only an open session backs off");
        };
        // Expected: instances that were started together count as one attempt.
        if id <= session.last_failure.0 {
            return;
        }
        session.last_failure = (InstanceId(self.last_number), now);
        session.bind_failures += 1;
        let failures = session.bind_failures;
        if failures < limit {
            session.backing_off = true;
            let pause = (FIRST_BACKOFF << (failures - 1).min(16)).min(LONGEST_BACKOFF);
            return self.timers.set(Timer::Backoff(number), now + pause);
        }
        let message =
            format!("Session retry limit reached after {failures}/{limit} failed attempts: {cause}");
        session.gave_up = Some(message.as_str().into());
        if failures == limit.max(1) {
            self.add_event(now, number, Event::GAVE_UP, message);
        }
    }
}
