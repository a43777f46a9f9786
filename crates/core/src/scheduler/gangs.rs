//! Sessions whose instances start together or not at all, so that two can never hold half each.

use super::placement::Promised;
use crate::model::{Millis, NodeName, Resources, SessionNumber, Shape};
use crate::state::{Cluster, Session};

impl Session {
    pub fn gang_size(&self) -> u64 {
        match self.shape {
            Shape::Single | Shape::Pool => 1,
            Shape::Gang { size } => size.into(),
        }
    }

    pub fn is_gang(&self) -> bool {
        self.shape.is_gang()
    }

    /// It has lost an instance, and takes no task until it is whole.
    pub fn is_broken(&self) -> bool {
        !self.staying().is_multiple_of(self.gang_size())
    }

    /// How many instances it starts at once.
    pub fn step(&self) -> u64 {
        self.gang_size() - self.staying() % self.gang_size()
    }

    pub fn step_resources(&self) -> Resources {
        self.full_allocation().resources.times(self.step())
    }
}

impl Cluster {
    /// A node for each instance of the session's next step, if they all fit.
    pub(crate) fn nodes_for_step(&self, session: &Session, promised: &Promised) -> Option<Vec<NodeName>> {
        let allocation = session.full_allocation();
        let mut trial = promised.clone();
        let mut nodes = Vec::new();
        for _ in 0..session.step() {
            let name = self.emptiest_node(allocation, &trial)?;
            *trial.entry(name.clone()).or_default() += allocation;
            nodes.push(name);
        }
        Some(nodes)
    }

    /// Room is set aside only if there will be enough for all.
    pub(crate) fn make_room_for_gang(&mut self, now: Millis, number: SessionNumber, promised: &mut Promised) {
        let session = &self.sessions[&number];
        // Expected: the cluster is too small for it, even when empty.
        if self.misfit(session).is_some() {
            return;
        }
        let allocation = session.full_allocation();
        let mut trial = promised.clone();
        for _ in 0..session.step() {
            match self.emptiest_node(allocation, &trial) {
                Some(name) => *trial.entry(name).or_default() += allocation,
                None => {
                    if !self.make_room_on_a_node(now, number, &mut trial) {
                        return;
                    }
                }
            }
        }
        *promised = trial;
    }

    /// The idle rest of a broken gang gives its room back.
    pub(crate) fn disband_if_broken(&mut self, number: SessionNumber) {
        while let Some(session) = self
            .sessions
            .get(&number)
            .filter(|it| it.is_broken() && !it.awaiting_workers)
            && let Some(&id) = session.idle.first()
        {
            self.stop_instance(id);
        }
    }
}
