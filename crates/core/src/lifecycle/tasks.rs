//! Accepting, cancelling, taking back and finishing tasks.

use std::collections::BTreeSet;

use super::reports::LONGEST_BACKOFF;
use crate::model::packed::MAX_ITEMS;
use crate::model::{
    Affinity, InstanceId, Millis, Order, Origin, Outcome, Payload, Record, Result, Run, SessionNumber,
    TaskId, Withdrawal, check_payload, payload_size,
};
use crate::state::{Cluster, Task, broken_invariant};

const QUICK_TASK_NANOS: u64 = 1_000_000;

/// Outcomes are cut into runs of about this size, so that each fits a message and a row.
const MAX_RUN_BYTES: usize = 4 << 20;

impl Cluster {
    /// Whether a producer must wait before it submits more to this session.
    pub fn is_full(&self, number: SessionNumber) -> bool {
        self.sessions.get(&number).is_some_and(|session| {
            // After a power cut, a worker may hold a task that the store lost. Its id must not be given out
            // before we know.
            session.awaiting_workers
                || session.live_tasks >= self.settings.max_live_tasks
                || session.live_bytes + session.affinity_bytes >= self.settings.max_live_bytes
        })
    }

    /// Accepts tasks and returns the id of the first. They run once they are written.
    pub fn submit(
        &mut self,
        now: Millis,
        number: SessionNumber,
        inputs: Vec<Payload>,
        origin: Option<Origin>,
    ) -> Result<TaskId> {
        let session = self.open_mut(number)?;
        let first = session.next_task;
        for input in &inputs {
            check_payload("a task's input", payload_size(input))?;
        }
        if inputs.is_empty() {
            return Ok(first);
        }
        // The cause may have gone, so new work gets one more try.
        if now >= session.last_failure.1 + LONGEST_BACKOFF {
            session.gave_up = None;
        }
        session.queue.reserve(inputs.len());
        for input in &inputs {
            session.enqueue(Task::new(session.next_task, input.clone()));
            session.next_task += 1;
        }
        session.info.last_task_at = Some(now);
        self.effects.records.push(Record::Submitted {
            session: number,
            inputs: Run { first, items: inputs },
            at: now,
            origin,
        });
        self.refresh(now, number);
        Ok(first)
    }

    /// Gives tasks that have just been submitted the keys, already checked, that they would like their
    /// instance to hold.
    pub fn set_affinity(
        &mut self,
        number: SessionNumber,
        tasks: std::ops::Range<TaskId>,
        keys: Vec<bytes::Bytes>,
    ) {
        if keys.is_empty() {
            return;
        }
        let Some(session) = self.sessions.get_mut(&number) else {
            return broken_invariant("a session that has just accepted tasks is open");
        };
        // Copies, so that a key does not keep its whole message in memory.
        let keys: Affinity = keys
            .iter()
            .map(|key| bytes::Bytes::copy_from_slice(key))
            .collect();
        // A session that has given up fails its tasks as they come.
        if session.queue.back().is_some_and(|last| last.id + 1 == tasks.end) {
            for task in tasks.clone() {
                session.remember_affinity(task, keys.clone());
            }
        }
        self.effects.records.push(Record::Affinity {
            session: number,
            tasks,
            keys,
        });
    }

    /// Whether the session's next task will probably start at once and end within a millisecond.
    pub fn expects_quick_result(&self, number: SessionNumber) -> bool {
        self.sessions.get(&number).is_some_and(|session| {
            session.live_tasks == 1
                && !session.idle.is_empty()
                && session.task_nanos.is_some_and(|nanos| nanos < QUICK_TASK_NANOS)
        })
    }

    /// The session's tasks below `end` are in the store, though perhaps not yet flushed.
    pub fn submitted_is_written(&mut self, now: Millis, number: SessionNumber, end: TaskId) {
        if let Some(session) = self.sessions.get_mut(&number) {
            session.written_below = session.written_below.max(end);
        }
        self.refresh(now, number);
    }

    /// Ends a queued task at once, and asks for one on an instance to be stopped.
    /// A finished task stays as it is.
    pub fn cancel(&mut self, now: Millis, number: SessionNumber, id: TaskId) {
        // Expected: the session ended first, and its tasks with it.
        let Some(session) = self.sessions.get_mut(&number) else {
            return;
        };
        if let Ok(at) = session.queue.binary_search_by_key(&id, |task| task.id) {
            let task = session.queue.remove(at);
            self.finish(now, number, task.map(|task| (task, Outcome::cancelled())));
            return self.refresh(now, number);
        }
        for instance_id in &session.instances {
            let Some(instance) = self.instances.get_mut(instance_id) else {
                broken_invariant("a session lists only known instances");
                continue;
            };
            if let Some(task) = instance
                .tasks
                .iter_mut()
                .find(|task| task.id == id && !task.is_cancelled)
            {
                task.is_cancelled = true;
                return self
                    .effects
                    .orders
                    .push((instance.node.clone(), *instance_id, Order::Cancel(id)));
            }
        }
    }

    /// Cancels those of the tasks that have not started, and takes back those that were sent ahead.
    pub fn withdraw(&mut self, now: Millis, number: SessionNumber, ids: &BTreeSet<TaskId>) -> Withdrawal {
        let mut withdrawal = Withdrawal::default();
        // Expected: a session that has ended has no unfinished task.
        let Some(session) = self.sessions.get_mut(&number) else {
            return withdrawal;
        };
        if session.awaiting_workers {
            withdrawal.undecided.extend(ids);
            return withdrawal;
        }
        let mut queued = Vec::new();
        for id in ids {
            if let Ok(at) = session.queue.binary_search_by_key(id, |task| task.id) {
                queued.extend(session.queue.remove(at));
                withdrawal.cancelled.push(*id);
            }
        }
        let concurrency = session.concurrency();
        for instance_id in session.instances.clone() {
            let Some(instance) = self.instances.get_mut(&instance_id) else {
                broken_invariant("a session lists only known instances");
                continue;
            };
            let sent_ahead = instance.tasks.iter().skip(concurrency).map(|task| task.id);
            let wanted: Vec<_> = sent_ahead.filter(|id| ids.contains(id)).collect();
            if wanted.is_empty() {
                continue;
            }
            withdrawal.undecided.extend(wanted);
            if let Some(recall) = instance.give_way(concurrency) {
                self.effects
                    .orders
                    .push((instance.node.clone(), instance_id, recall));
            }
            self.update_instance(now, instance_id);
        }
        self.finish(
            now,
            number,
            queued.into_iter().map(|task| (task, Outcome::cancelled())),
        );
        self.refresh(now, number);
        withdrawal
    }

    pub fn is_unfinished(&self, number: SessionNumber, id: TaskId) -> bool {
        self.sessions.get(&number).is_some_and(|session| {
            let mut sent = session
                .instances
                .iter()
                .flat_map(|instance| &self.instances[instance].tasks);
            session.queue.binary_search_by_key(&id, |task| task.id).is_ok() || sent.any(|task| task.id == id)
        })
    }

    /// The session's running tasks, each with whether it is being cancelled.
    pub fn running_tasks(&self, number: SessionNumber) -> impl Iterator<Item = (TaskId, bool)> {
        self.sessions.get(&number).into_iter().flat_map(|session| {
            let instances = session.instances.iter().filter_map(|id| self.instances.get(id));
            let running = instances.flat_map(|instance| instance.tasks.iter().take(session.concurrency()));
            running.map(|task| (task.id, task.is_cancelled))
        })
    }

    /// Gives each of these tasks its one outcome.
    pub(crate) fn finish(
        &mut self,
        now: Millis,
        number: SessionNumber,
        tasks: impl IntoIterator<Item = (Task, Outcome)>,
    ) {
        // Expected: an instance that outlasts its session still reports, though it has no tasks.
        let Some(session) = self.sessions.get_mut(&number) else {
            return;
        };
        let mut runs: Vec<Run<Outcome>> = Vec::new();
        let mut run_bytes = 0;
        for (task, outcome) in tasks {
            session.live_tasks -= 1;
            session.forget_affinity(task.id);
            session.live_bytes -= payload_size(&task.input);
            session.info.counts.add(outcome.status);
            run_bytes += outcome.size();
            match runs.last_mut() {
                Some(run)
                    if run.end() == task.id && run.items.len() < MAX_ITEMS && run_bytes <= MAX_RUN_BYTES =>
                {
                    run.items.push(outcome);
                }
                _ => {
                    run_bytes = outcome.size();
                    runs.push(Run {
                        first: task.id,
                        items: vec![outcome],
                    });
                }
            }
        }
        if !runs.is_empty() {
            session.info.last_task_at = Some(now);
        }
        self.effects
            .records
            .extend(runs.into_iter().map(|outcomes| Record::Finished {
                session: number,
                outcomes,
                at: now,
            }));
    }

    /// Puts tasks that came back from an instance into the queue, in id order.
    pub(crate) fn requeue(&mut self, now: Millis, number: SessionNumber, tasks: Vec<Task>) {
        if tasks.is_empty() {
            return;
        }
        let Some(session) = self.sessions.get_mut(&number) else {
            return broken_invariant("a session that has ended has no unfinished task");
        };
        let (cancelled, mut front): (Vec<_>, Vec<Task>) =
            tasks.into_iter().partition(|task| task.is_cancelled);
        for task in &mut front {
            if task.is_recorded_running {
                self.effects.records.push(task.record_attempts(number, false));
            }
        }
        if let Some(highest) = front.iter().map(|task| task.id).max() {
            let overtaken = session.queue.partition_point(|task| task.id < highest);
            front.extend(session.queue.drain(..overtaken));
            front.sort_by_key(|task| task.id);
            for task in front.into_iter().rev() {
                session.queue.push_front(task);
            }
        }
        self.finish(
            now,
            number,
            cancelled.into_iter().map(|task| (task, Outcome::cancelled())),
        );
    }

    /// Counts a failed attempt, and says whether the task may have another.
    pub(crate) fn may_try_again(&mut self, number: SessionNumber, task: &mut Task, allowed: u32) -> bool {
        if task.is_cancelled || task.failed_attempts >= allowed {
            return false;
        }
        task.failed_attempts += 1;
        self.effects.records.push(task.record_attempts(number, false));
        true
    }

    pub(crate) fn take_tasks(&mut self, id: InstanceId) -> Vec<Task> {
        let Some(instance) = self.instances.get_mut(&id) else {
            broken_invariant("only a known instance has tasks");
            return Vec::new();
        };
        instance.task_bytes = 0;
        std::mem::take(&mut instance.tasks).into()
    }
}
