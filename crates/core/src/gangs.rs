//! Sessions whose instances start together or not at all, so that two can never hold half each.

use crate::schedule::Promised;
use crate::state::Session;
use crate::*;

impl Session {
    pub fn gang_size(&self) -> u64 {
        self.info.spec.batch_size.max(1).into()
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
        (self.reserved() + self.borrowed()).resources.times(self.step())
    }
}

impl Cluster {
    /// A node for each instance of the session's next step, if they all fit.
    pub(crate) fn nodes_for_step(&self, session: &Session, promised: &Promised) -> Option<Vec<NodeName>> {
        let (claim, mut trial) = (session.reserved() + session.borrowed(), promised.clone());
        let choose = |_| {
            let name = self.emptiest_node(claim, &trial)?;
            *trial.entry(name.clone()).or_default() += claim;
            Some(name)
        };
        (0..session.step()).map(choose).collect()
    }

    /// Room is set aside only if there will be enough for all.
    pub(crate) fn make_room_for_gang(&mut self, now: Millis, key: SessionKey, promised: &mut Promised) {
        let session = &self.sessions[&key];
        if self.misfit(session).is_some() {
            return;
        }
        let (claim, mut trial) = (session.reserved() + session.borrowed(), promised.clone());
        for _ in 0..session.step() {
            match self.emptiest_node(claim, &trial) {
                Some(name) => *trial.entry(name).or_default() += claim,
                None if self.make_room_on_a_node(now, key, &mut trial) => {}
                None => return,
            }
        }
        *promised = trial;
    }

    /// The idle rest of a broken gang gives its room back.
    pub(crate) fn disband_if_broken(&mut self, key: SessionKey) {
        while let Some(session) = self.sessions.get(&key).filter(|it| it.is_broken() && !it.awaiting_workers)
            && let Some(&id) = session.idle.first()
        {
            self.stop_instance(id);
        }
    }
}
