//! Accepting, sending out, taking back and finishing tasks.

use std::collections::BTreeSet;

use crate::instances::LONGEST_BACKOFF;
use crate::packed::MAX_ITEMS;
use crate::state::{Instance, Session, Task};
use crate::*;

/// The most that a task's input or output, or a session's common data, may hold.
pub const MAX_PAYLOAD: usize = 16 << 20;
/// An instance is sent about this much work ahead, so that half of it outlasts a report and its answer.
const SEND_AHEAD_NANOS: u64 = 48_000_000;
const QUICK_TASK_NANOS: u64 = 1_000_000;
const MAX_SENT_AHEAD: u64 = 8192;
const MAX_SENT_AHEAD_BYTES: usize = 8 << 20;
/// Outcomes are cut into runs of about this size, so that each fits a message and a row.
const MAX_RUN_BYTES: usize = 4 << 20;

/// The most tasks that one request may withdraw.
pub const MAX_WITHDRAWN: usize = 1 << 16;

/// What became of the tasks that a client asked to withdraw. Any other has started or ended.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Withdrawal {
    pub cancelled: Vec<TaskId>,
    /// Only a worker knows whether these have started, and it has yet to say.
    pub undecided: Vec<TaskId>,
}

pub fn check_payload(what: &str, size: usize) -> Result<()> {
    if size <= MAX_PAYLOAD {
        return Ok(());
    }
    Err(ErrorCode::TooLarge.error(format!(
        "{what} is {size} bytes, over the limit of {MAX_PAYLOAD} (16 MiB); \
         put it in the object cache and send its reference instead"
    )))
}

impl Cluster {
    /// Whether a producer must wait before it submits more to this session.
    pub fn is_full(&self, key: SessionKey) -> bool {
        self.sessions.get(&key).is_some_and(|session| {
            // After a power cut, a worker may hold a task that the store lost. Its id must not be given out before we know.
            session.awaiting_workers
                || session.live_tasks >= self.settings.max_live_tasks
                || session.live_bytes + session.affinity_bytes >= self.settings.max_live_bytes
        })
    }

    /// Accepts tasks and returns the id of the first. They run once they are written.
    pub fn submit(
        &mut self,
        now: Millis,
        key: SessionKey,
        inputs: Vec<Payload>,
        origin: Option<Origin>,
    ) -> Result<TaskId> {
        let first = self.open(key)?.next_task;
        inputs.iter().try_for_each(|input| check_payload("a task's input", payload_size(input)))?;
        let Some(session) = self.sessions.get_mut(&key).filter(|_| !inputs.is_empty()) else {
            return Ok(first);
        };
        // The cause may have gone, so new work gets one more try.
        session.gave_up.take_if(|_| now >= session.last_failure.1 + LONGEST_BACKOFF);
        session.queue.reserve(inputs.len());
        for input in &inputs {
            session.enqueue(Task::new(session.next_task, input.clone()));
            session.next_task += 1;
        }
        session.info.last_task_at = Some(now);
        self.effects.records.push(Record::Submitted {
            session: key,
            inputs: Run { first, items: inputs },
            at: now,
            origin,
        });
        self.refresh(now, key);
        Ok(first)
    }

    /// Gives tasks that have just been submitted the keys, already checked, that they would like their instance to hold.
    pub fn set_affinity(&mut self, key: SessionKey, tasks: std::ops::Range<TaskId>, keys: Vec<bytes::Bytes>) {
        let Some(session) = self.sessions.get_mut(&key).filter(|_| !keys.is_empty()) else { return };
        // Copies, so that a key does not keep its whole message in memory.
        let keys: Affinity = keys.iter().map(|key| bytes::Bytes::copy_from_slice(key)).collect();
        // A session that has given up fails its tasks as they come.
        if session.queue.back().is_some_and(|last| last.id + 1 == tasks.end) {
            tasks.clone().for_each(|task| session.remember_affinity(task, keys.clone()));
        }
        self.effects.records.push(Record::Affinity { session: key, tasks, keys });
    }

    /// Whether the session's next task will probably start at once and end within a millisecond.
    pub fn expects_quick_result(&self, key: SessionKey) -> bool {
        self.sessions.get(&key).is_some_and(|session| {
            session.live_tasks == 1
                && !session.idle.is_empty()
                && session.task_nanos.is_some_and(|nanos| nanos < QUICK_TASK_NANOS)
        })
    }

    /// The session's tasks below `end` are in the store, though perhaps not yet flushed.
    pub fn submitted_is_written(&mut self, now: Millis, key: SessionKey, end: TaskId) {
        if let Some(session) = self.sessions.get_mut(&key) {
            session.written_below = session.written_below.max(end);
        }
        self.refresh(now, key);
    }

    /// Ends a queued task at once, and asks for one on an instance to be stopped.
    /// A finished task stays as it is.
    pub fn cancel(&mut self, now: Millis, key: SessionKey, id: TaskId) {
        let Some(session) = self.sessions.get_mut(&key) else { return };
        if let Ok(at) = session.queue.binary_search_by_key(&id, |task| task.id) {
            let task = session.queue.remove(at);
            self.finish(now, key, task.map(|task| (task, Outcome::cancelled())));
            return self.refresh(now, key);
        }
        for instance_id in &session.instances {
            let Some(instance) = self.instances.get_mut(instance_id) else { continue };
            if let Some(task) = instance.tasks.iter_mut().find(|task| task.id == id && !task.doomed) {
                task.doomed = true;
                return self.effects.orders.push((instance.node.clone(), *instance_id, Order::Cancel(id)));
            }
        }
    }

    /// Cancels those of the tasks that have not started, and takes back those that were sent ahead.
    pub fn withdraw(&mut self, now: Millis, key: SessionKey, ids: &BTreeSet<TaskId>) -> Withdrawal {
        let mut withdrawal = Withdrawal::default();
        // A session that has ended has no unfinished task.
        let Some(session) = self.sessions.get_mut(&key) else { return withdrawal };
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
            let Some(instance) = self.instances.get_mut(&instance_id) else { continue };
            let sent_ahead = instance.tasks.iter().skip(concurrency).map(|task| task.id);
            let wanted: Vec<_> = sent_ahead.filter(|id| ids.contains(id)).collect();
            if wanted.is_empty() {
                continue;
            }
            withdrawal.undecided.extend(wanted);
            if let Some(recall) = instance.give_way(concurrency) {
                self.effects.orders.push((instance.node.clone(), instance_id, recall));
            }
            self.settle(now, instance_id);
        }
        self.finish(now, key, queued.into_iter().map(|task| (task, Outcome::cancelled())));
        self.refresh(now, key);
        withdrawal
    }

    pub fn is_unfinished(&self, key: SessionKey, id: TaskId) -> bool {
        self.sessions.get(&key).is_some_and(|session| {
            let mut sent = session.instances.iter().flat_map(|instance| &self.instances[instance].tasks);
            session.queue.binary_search_by_key(&id, |task| task.id).is_ok() || sent.any(|task| task.id == id)
        })
    }

    /// The session's running tasks, each with whether it is being cancelled.
    pub fn running_tasks(&self, key: SessionKey) -> impl Iterator<Item = (TaskId, bool)> {
        self.sessions.get(&key).into_iter().flat_map(|session| {
            let instances = session.instances.iter().filter_map(|id| self.instances.get(id));
            let running = instances.flat_map(|instance| instance.tasks.iter().take(session.concurrency()));
            running.map(|task| (task.id, task.doomed))
        })
    }

    /// Gives each of these tasks its one outcome.
    pub(crate) fn finish(
        &mut self,
        now: Millis,
        key: SessionKey,
        tasks: impl IntoIterator<Item = (Task, Outcome)>,
    ) {
        let Some(session) = self.sessions.get_mut(&key) else { return };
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
                    runs.push(Run { first: task.id, items: vec![outcome] });
                }
            }
        }
        if !runs.is_empty() {
            session.info.last_task_at = Some(now);
        }
        self.effects.records.extend(runs.into_iter().map(|outcomes| Record::Finished {
            session: key,
            outcomes,
            at: now,
        }));
    }

    /// Puts tasks that came back from an instance in their place in the queue.
    pub(crate) fn requeue(&mut self, now: Millis, key: SessionKey, tasks: Vec<Task>) {
        let Some(session) = self.sessions.get_mut(&key).filter(|_| !tasks.is_empty()) else { return };
        let (doomed, mut front): (Vec<_>, Vec<Task>) = tasks.into_iter().partition(|task| task.doomed);
        self.effects
            .records
            .extend(front.iter_mut().filter(|task| task.is_noted).map(|task| task.note(key, false)));
        if let Some(highest) = front.iter().map(|task| task.id).max() {
            let overtaken = session.queue.partition_point(|task| task.id < highest);
            front.extend(session.queue.drain(..overtaken));
            front.sort_by_key(|task| task.id);
            front.into_iter().rev().for_each(|task| session.queue.push_front(task));
        }
        self.finish(now, key, doomed.into_iter().map(|task| (task, Outcome::cancelled())));
    }

    /// Counts a failed attempt, and says whether the task may have another.
    pub(crate) fn may_try_again(&mut self, key: SessionKey, task: &mut Task, allowed: u32) -> bool {
        if task.doomed || task.failed_attempts >= allowed {
            return false;
        }
        task.failed_attempts += 1;
        self.effects.records.push(task.note(key, false));
        true
    }

    pub(crate) fn take_tasks(&mut self, id: InstanceId) -> Vec<Task> {
        self.instances.get_mut(&id).map_or_else(Vec::new, |instance| {
            instance.task_bytes = 0;
            std::mem::take(&mut instance.tasks).into()
        })
    }

    /// Sends an instance as many queued tasks as its depth allows, leaving its siblings their part.
    pub(crate) fn feed(&mut self, id: InstanceId) {
        let Some(instance) = self.instances.get_mut(&id) else { return };
        let Some(session) = self.sessions.get_mut(&instance.session) else { return };
        let room = session.room_on(instance);
        let part = session.runnable().div_ceil(session.staying().max(1) as usize);
        let mut tasks = Vec::new();
        for _ in 0..room.min(part) {
            if instance.task_bytes >= MAX_SENT_AHEAD_BYTES && instance.tasks.len() >= session.concurrency() {
                break;
            }
            let Some(task) = session.next_for(instance) else { break };
            Run::push(&mut tasks, task.id, task.input.clone());
            instance.hold(task);
        }
        if !tasks.is_empty() {
            self.effects.orders.push((
                instance.node.clone(),
                id,
                Order::Run { tasks, recalls: instance.recalls },
            ));
        }
    }
}

impl Session {
    pub fn enqueue(&mut self, task: Task) {
        self.live_tasks += 1;
        self.live_bytes += payload_size(&task.input);
        self.queue.push_back(task);
    }

    /// How many more tasks the instance may be sent.
    pub fn room_on(&self, instance: &Instance) -> usize {
        if instance.state != InstanceState::Bound || instance.yielding || self.is_broken() {
            return 0;
        }
        let predictable = self.concurrency() == 1 && !instance.stalled && !instance.waiting;
        // A task in a line could not go to a better match, nor run beside the rest of its gang.
        let predictable = predictable && self.affinity.is_empty() && self.gang_size() == 1;
        let ahead = match self.task_nanos {
            Some(nanos) if predictable && !self.info.spec.is_lease() && !self.retries_in_order() => {
                (SEND_AHEAD_NANOS / nanos.max(1)).min(MAX_SENT_AHEAD)
            }
            _ => 0,
        };
        (self.concurrency() + ahead as usize).saturating_sub(instance.tasks.len())
    }

    /// A lone instance runs tasks in order, which a task sent ahead of a retry would break.
    fn retries_in_order(&self) -> bool {
        self.info.spec.retries > 0 && self.info.spec.max_instances == Some(1)
    }
}

impl Instance {
    pub fn hold(&mut self, task: Task) {
        self.task_bytes += payload_size(&task.input);
        self.tasks.push_back(task);
    }

    /// It gets no more tasks for now. Returns the order that takes back those sent ahead.
    pub fn give_way(&mut self, concurrency: usize) -> Option<Order> {
        (!std::mem::replace(&mut self.yielding, true) && self.tasks.len() > concurrency)
            .then_some(Order::Recall)
    }

    /// Returns the others.
    pub fn keep_only(&mut self, kept: &[TaskId]) -> Vec<Task> {
        let kept: BTreeSet<_> = kept.iter().collect();
        let (stay, others): (Vec<_>, _) = self.tasks.drain(..).partition(|task| kept.contains(&task.id));
        self.task_bytes = 0;
        stay.into_iter().for_each(|task| self.hold(task));
        others
    }

    /// `None` if the task is not here, as with a report from a superseded attempt.
    pub fn take(&mut self, id: TaskId) -> Option<Task> {
        let task = self.tasks.remove(self.tasks.iter().position(|task| task.id == id)?)?;
        self.task_bytes -= payload_size(&task.input);
        Some(task)
    }
}
