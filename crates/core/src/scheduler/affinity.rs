//! Sending a task to the instance that already holds what it needs. No task ever waits for a match.

use std::cmp::Reverse;

use crate::model::{Affinity, TaskId, size_of_keys};
use crate::state::{Instance, Session, Task};

/// A task may overtake those up to this many ids before it, which bounds how long one is passed over.
const REACH: u64 = 64;

impl Session {
    pub fn remember_affinity(&mut self, task: TaskId, keys: Affinity) {
        self.affinity_bytes += size_of_keys(&keys);
        self.affinity.insert(task, keys);
    }

    pub fn forget_affinity(&mut self, task: TaskId) {
        // Most sessions have none, and then no task pays for a look-up.
        if !self.affinity.is_empty()
            && let Some(keys) = self.affinity.remove(&task)
        {
            self.affinity_bytes -= size_of_keys(&keys);
        }
    }

    /// How many of the task's keys the instance holds.
    pub fn matches(&self, task: &Task, instance: &Instance) -> usize {
        self.affinity.get(&task.id).map_or(0, |keys| {
            keys.iter()
                .filter(|key| instance.affinity_keys.contains(*key))
                .count()
        })
    }

    /// Takes the queued task that suits the instance best. A lone instance keeps the order.
    pub fn next_for(&mut self, instance: &Instance) -> Option<Task> {
        if self.affinity.is_empty() || instance.affinity_keys.is_empty() || self.staying() < 2 {
            return self.queue.pop_front();
        }
        let end = (self.queue.front()?.id + REACH).min(self.written_below);
        let near = self.queue.iter().take_while(|task| task.id < end).enumerate();
        let (at, _) = near.min_by_key(|(_, task)| Reverse(self.matches(task, instance)))?;
        self.queue.remove(at)
    }
}
