//! What happens when a timer is due.

use crate::model::{EndReason, Millis};
use crate::state::{Cluster, Timer};

impl Cluster {
    /// When [`Cluster::advance`] next has something to do.
    pub fn next_deadline(&self) -> Option<Millis> {
        self.timers.next_deadline()
    }

    /// Acts on every deadline up to `now`.
    pub fn advance(&mut self, now: Millis) {
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Release(id) => self.release_if_surplus(now, id),
                Timer::Backoff(number) => {
                    if let Some(session) = self.sessions.get_mut(&number) {
                        session.backing_off = false;
                    }
                    self.refresh(now, number);
                }
                Timer::LeaseIdle(number) => {
                    self.end_session(now, number, EndReason::Expired);
                }
                Timer::NodeGrace(name) => self.node_lost(now, &name),
                Timer::ForgetNode(name) => {
                    self.nodes.remove(&name);
                }
                Timer::OwnerGrace(owner) => self.remove_applications_of(now, &owner),
                Timer::SliceEnd => self.placement_is_due = true,
            }
        }
    }
}
