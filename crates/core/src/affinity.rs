//! Sending a task to the instance that already holds what it needs. No task ever waits for a match.

use std::cmp::Reverse;
use std::sync::Arc;

use bytes::Bytes;

use crate::state::{Instance, Session, Task};
use crate::*;

/// Opaque keys, in no order.
pub type Affinity = Arc<[Bytes]>;

pub const MAX_AFFINITY_KEYS: usize = 1024;
pub const MAX_AFFINITY_KEY: usize = 256;
const MAX_AFFINITY_BYTES: usize = 64 << 10;
/// A task may overtake those up to this many ids before it, which bounds how long one is passed over.
const REACH: u64 = 64;

pub fn check_affinity(keys: &[Bytes]) -> Result<()> {
    let is_valid = keys.len() <= MAX_AFFINITY_KEYS
        && keys.iter().all(|key| (1..=MAX_AFFINITY_KEY).contains(&key.len()))
        && size_of_keys(keys) <= MAX_AFFINITY_BYTES;
    is_valid.then_some(()).ok_or_else(|| {
        ErrorCode::InvalidArgument.error(format!(
            "affinity takes at most {MAX_AFFINITY_KEYS} keys of 1 to {MAX_AFFINITY_KEY} bytes, and 64 KiB in all"
        ))
    })
}

fn size_of_keys(keys: &[Bytes]) -> usize {
    keys.iter().map(Bytes::len).sum()
}

impl Session {
    pub fn remember_affinity(&mut self, task: TaskId, keys: Affinity) {
        self.affinity_bytes += size_of_keys(&keys);
        self.affinity.insert(task, keys);
    }

    pub fn forget_affinity(&mut self, task: TaskId) {
        if !self.affinity.is_empty() {
            self.affinity_bytes -= self.affinity.remove(&task).map_or(0, |keys| size_of_keys(&keys));
        }
    }

    /// How many of the task's keys the instance holds.
    pub fn matches(&self, task: &Task, instance: &Instance) -> usize {
        self.affinity
            .get(&task.id)
            .map_or(0, |keys| keys.iter().filter(|key| instance.keys.contains(*key)).count())
    }

    /// Takes the queued task that suits the instance best. A lone instance keeps the order.
    pub fn next_for(&mut self, instance: &Instance) -> Option<Task> {
        if self.affinity.is_empty() || instance.keys.is_empty() || self.staying() < 2 {
            return self.queue.pop_front();
        }
        let end = (self.queue.front()?.id + REACH).min(self.written_below);
        let near = self.queue.iter().take_while(|task| task.id < end).enumerate();
        let (at, _) = near.min_by_key(|(_, task)| Reverse(self.matches(task, instance)))?;
        self.queue.remove(at)
    }
}
