//! Every deadline in the core, by name.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{InstanceId, Millis, NodeName, SessionNumber};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    /// An idle instance has waited its `delay_release`.
    Release(InstanceId),
    /// A session may try to start an instance again.
    Backoff(SessionNumber),
    LeaseIdle(SessionNumber),
    NodeGrace(NodeName),
    /// A lost node has been listed for long enough.
    ForgetNode(NodeName),
    OwnerGrace(String),
    /// An instance's time slice is over while another session has nothing.
    SliceEnd,
}

#[derive(Debug, Default)]
pub(crate) struct Timers {
    by_time: BTreeSet<(Millis, Timer)>,
    by_name: BTreeMap<Timer, Millis>,
}

impl Timers {
    pub fn set(&mut self, timer: Timer, at: Millis) {
        self.clear(&timer);
        self.by_name.insert(timer.clone(), at);
        self.by_time.insert((at, timer));
    }

    pub fn set_no_later_than(&mut self, timer: Timer, at: Millis) {
        if self.get(&timer).is_none_or(|current| at < current) {
            self.set(timer, at);
        }
    }

    pub fn get(&self, timer: &Timer) -> Option<Millis> {
        self.by_name.get(timer).copied()
    }

    pub fn clear(&mut self, timer: &Timer) {
        if let Some((timer, at)) = self.by_name.remove_entry(timer) {
            self.by_time.remove(&(at, timer));
        }
    }

    pub fn next_deadline(&self) -> Option<Millis> {
        self.by_time.first().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Millis) -> Option<Timer> {
        let timer = self.by_time.first().filter(|(at, _)| *at <= now)?.1.clone();
        self.clear(&timer);
        Some(timer)
    }
}
