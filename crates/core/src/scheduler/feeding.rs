//! Sending tasks to instances, some of them ahead of need.

use crate::model::{InstanceId, InstanceState, Millis, Order, Run, Shape};
use crate::state::{Cluster, Instance, Session, broken_invariant};

/// An instance is sent about this much work ahead, so that half of it outlasts a report and its answer.
const SEND_AHEAD_NANOS: u64 = 48_000_000;

const MAX_SENT_AHEAD: u64 = 8192;

const MAX_SENT_AHEAD_BYTES: usize = 8 << 20;

impl Cluster {
    /// Fills the lines of the working instances whose sessions have new tasks.
    pub(super) fn send_ahead(&mut self, now: Millis) {
        while let Some(&number) = self.to_feed.first() {
            while let Some(session) = self.sessions.get_mut(&number)
                && session.runnable() > 0
                && let Some(id) = session.with_room.pop_first()
            {
                let queued = session.queue.len();
                self.carry_on(now, id);
                // An instance that took nothing would be offered the same tasks for ever.
                if let Some(session) = self.sessions.get_mut(&number)
                    && session.queue.len() == queued
                {
                    session.with_room.remove(&id);
                }
            }
            self.refresh(now, number);
            self.to_feed.remove(&number);
        }
    }

    /// Sends an instance as many queued tasks as its depth allows, leaving its siblings their part.
    pub(crate) fn feed(&mut self, id: InstanceId) {
        let Some(instance) = self.instances.get_mut(&id) else {
            return broken_invariant("only a known instance is fed");
        };
        // Expected: an instance outlasts its session until its process is gone.
        let Some(session) = self.sessions.get_mut(&instance.session) else {
            return;
        };
        let room = session.room_on(instance);
        let part = session.runnable().div_ceil(session.staying().max(1) as usize);
        let mut tasks = Vec::new();
        for _ in 0..room.min(part) {
            if instance.task_bytes >= MAX_SENT_AHEAD_BYTES && instance.tasks.len() >= session.concurrency() {
                break;
            }
            let Some(task) = session.next_for(instance) else {
                break;
            };
            Run::push(&mut tasks, task.id, task.input.clone());
            instance.push_task(task);
        }
        if !tasks.is_empty() {
            self.effects.orders.push((
                instance.node.clone(),
                id,
                Order::Run {
                    tasks,
                    recalls: instance.recalls,
                },
            ));
        }
    }
}

impl Session {
    /// How many more tasks the instance may be sent.
    pub fn room_on(&self, instance: &Instance) -> usize {
        if instance.state != InstanceState::Bound || instance.is_giving_way || self.is_broken() {
            return 0;
        }
        let is_predictable = self.concurrency() == 1 && !instance.stalled && !instance.waiting;
        let ahead = match self.task_nanos {
            Some(nanos) if is_predictable && self.allows_sending_ahead() => {
                (SEND_AHEAD_NANOS / nanos.max(1)).min(MAX_SENT_AHEAD)
            }
            _ => 0,
        };
        (self.concurrency() + ahead as usize).saturating_sub(instance.tasks.len())
    }

    fn allows_sending_ahead(&self) -> bool {
        let suits_shape = match self.shape {
            Shape::Pool => true,
            // A task sent ahead of a retry would break the order.
            Shape::Single => self.info.spec.retries == 0,
            // A task in a line could not run beside the rest of its gang.
            Shape::Gang { .. } => false,
        };
        // Nor could it go to an instance that matches its affinity better.
        suits_shape && !self.is_lease() && self.affinity.is_empty()
    }
}
