//! Making room for a session that deserves it. No running task is ever interrupted for that.

use std::collections::{BTreeMap, BTreeSet};

use super::placement::Promised;

use crate::model::{InstanceId, InstanceState, Millis, NodeName, Resources, SessionNumber};
use crate::state::{Allocation, Cluster, Instance, Session, Timer, broken_invariant};

/// How long an instance keeps a borrowed CPU while an equal session has nothing. Handing over is cheap.
const SHORT_SLICE: Millis = 20;
/// The same where handing over means ending its process.
const LONG_SLICE: Millis = 10_000;
/// How long an instance whose calls overlap is asked to give way before it is first exempted.
const FIRST_EXEMPTION_AFTER: Millis = 500;

/// The instances that could give way, cheapest first, and when to look again if they are too few.
#[derive(Default)]
struct Offers {
    instances: Vec<(InstanceId, Allocation)>,
    look_again: Option<Millis>,
}

impl Offers {
    fn look_again_by(&mut self, at: Millis) {
        self.look_again = Some(self.look_again.map_or(at, |other| other.min(at)));
    }

    /// How many of the first offers bring `taken` down to where `is_enough` says so.
    fn needed(&self, mut taken: Allocation, is_enough: impl Fn(Allocation) -> bool) -> Option<usize> {
        for (index, (_, gives)) in self.instances.iter().enumerate() {
            taken = taken - *gives;
            if is_enough(taken) {
                return Some(index + 1);
            }
        }
        None
    }
}

impl Cluster {
    /// Asks instances to give way to a session that could not be placed.
    pub(crate) fn make_room(&mut self, now: Millis, number: SessionNumber, promised: &mut Promised) {
        let session = &self.sessions[&number];
        let needed = if session.can_wake() {
            session.borrowed().resources
        } else {
            session.step_resources()
        };
        if !session.can_wake() && self.application_is_full(session) {
            let siblings = self
                .instances_by_application
                .get(&session.application.name)
                .into_iter()
                .flatten();
            let offers = self.offers(now, session, siblings.copied(), true);
            self.accept(now, &offers, session.step() as usize, true);
        } else if !self.is_within_quota(session, needed) {
            self.make_room_within_quota(now, number, needed);
        } else if !session.can_wake() && session.step() > 1 {
            self.make_room_for_gang(now, number, promised);
        } else {
            self.make_room_on_a_node(now, number, promised);
        }
    }

    /// A tenant at its quota shares that among its own sessions.
    fn make_room_within_quota(&mut self, now: Millis, number: SessionNumber, needed: Resources) {
        for by_stopping in [false, true] {
            let session = &self.sessions[&number];
            // Expected: a session can need more than the whole quota, while its tenant has nothing to give.
            let Some(usage) = self.usage.get(&session.tenant) else {
                return;
            };
            let Some(quota) = self.settings.policy(&session.tenant).quota else {
                return broken_invariant("a tenant that is over its quota has one");
            };
            let offers = self.offers(now, session, usage.instances.iter().copied(), by_stopping);
            let taken = Allocation {
                resources: usage.allocated,
                instances: 0,
            };
            let enough = offers.needed(taken, |left| (left.resources + needed).fits_in(quota));
            self.accept(now, &offers, enough.unwrap_or(0), by_stopping);
            if enough.is_some() {
                return;
            }
        }
    }

    /// If one node can be made to fit an instance, sets that room aside for the rest of the round and says
    /// so.
    pub(crate) fn make_room_on_a_node(
        &mut self,
        now: Millis,
        number: SessionNumber,
        promised: &mut Promised,
    ) -> bool {
        let session = &self.sessions[&number];
        let wanted: Vec<(NodeName, Allocation)> = if session.can_wake() {
            session
                .idle
                .iter()
                .map(|id| (self.instances[id].node.clone(), session.borrowed()))
                .collect()
        } else {
            let allocation = session.full_allocation();
            let fitting = self
                .ready_nodes()
                .filter(|(_, node)| allocation.fits_in(self.limit_of(node)));
            fitting.map(|(name, _)| (name.clone(), allocation)).collect()
        };
        // Borrowed CPUs first, since taking those ends no process.
        for by_stopping in [false, true] {
            for (name, allocation) in &wanted {
                let node = &self.nodes[name];
                let offers = self.offers(
                    now,
                    &self.sessions[&number],
                    node.instances.iter().copied(),
                    by_stopping,
                );
                let limit = self.limit_of(node);
                let enough = offers.needed(self.taken_on(name, promised), |left| {
                    allocation.fits_in(limit - left)
                });
                self.accept(now, &offers, enough.unwrap_or(0), by_stopping);
                if enough.is_some() {
                    *promised.entry(name.clone()).or_default() += *allocation;
                    return true;
                }
            }
        }
        false
    }

    fn offers(
        &self,
        now: Millis,
        to: &Session,
        among: impl Iterator<Item = InstanceId>,
        by_stopping: bool,
    ) -> Offers {
        let mut offers = Offers::default();
        let mut ordered: Vec<(InstanceId, &Instance)> = among.map(|id| (id, &self.instances[&id])).collect();
        ordered.sort_by_key(|(_, it)| {
            (
                it.state != InstanceState::Unbinding,
                !it.tasks.is_empty(),
                it.slice_began,
            )
        });
        // What each session has offered so far, so that it never gives more than it should.
        let mut given: BTreeMap<SessionNumber, (u64, Resources)> = BTreeMap::new();
        let mut given_by_tenant: BTreeMap<&str, Resources> = BTreeMap::new();
        for (id, instance) in ordered {
            let donor = match (instance.state, self.sessions.get(&instance.session)) {
                // It is leaving anyway.
                (InstanceState::Unbinding, _) | (_, None) => {
                    offers.instances.push((id, instance.allocation()));
                    continue;
                }
                (InstanceState::Binding, Some(_)) => continue,
                (InstanceState::Bound, Some(donor)) => donor,
            };
            let is_in_working_gang =
                donor.is_gang() && donor.live_tasks > 0 && donor.info.suspension.is_none();
            if donor.info.number == to.info.number || instance.waiting || is_in_working_gang {
                continue;
            }
            let (count, resources) = given.entry(instance.session).or_default();
            let stoppable = by_stopping && !donor.needs(*count + 1);
            let gives = if stoppable {
                instance.allocation()
            } else {
                instance.allocation() - instance.reserved
            };
            if gives == Allocation::NONE {
                continue;
            }
            let is_unused = instance.tasks.is_empty() && donor.runnable() == 0;
            let slice = if stoppable { LONG_SLICE } else { SHORT_SLICE };
            let slice_end = instance.slice_began + slice;
            let tenant_gave = given_by_tenant.entry(&donor.tenant).or_default();
            let owed_from = if is_unused {
                Some(now)
            } else if donor.tenant != to.tenant {
                self.owed_by_tenant(to, donor, *tenant_gave, gives.resources, slice_end)
            } else {
                self.owed_from(to, donor, *resources, gives.resources, slice_end)
            };
            match owed_from {
                Some(at) if at <= now => {
                    *count += 1;
                    *resources += gives.resources;
                    *tenant_gave += gives.resources;
                    offers.instances.push((id, gives));
                }
                Some(at) => offers.look_again_by(at),
                None => {}
            }
        }
        offers
    }

    /// From when `donor`, having given `given` already, owes `to` an instance whose time slice ends at
    /// `slice_end`.
    fn owed_from(
        &self,
        to: &Session,
        donor: &Session,
        given: Resources,
        gives: Resources,
        slice_end: Millis,
    ) -> Option<Millis> {
        let ours = self.rank(to).priority.0;
        let theirs = self.rank(donor).priority.0;
        if ours != theirs || !self.settings.use_fair_share {
            return (ours > theirs).then_some(0);
        }
        let gain = to.resources_for_one_more();
        let share = |allocated: Resources| allocated.dominant_share(self.capacity);
        let left = donor.allocated - given;
        // The move must even out the shares, and leave `to` first in line, or the donor would take it
        // straight back.
        if share(to.allocated + gain) < share(left) && self.rank(to).share < share(left - gives) {
            return Some(0);
        }
        to.has_nothing().then_some(slice_end)
    }

    /// The same between tenants, whose sessions' priorities mean nothing to each other.
    fn owed_by_tenant(
        &self,
        to: &Session,
        donor: &Session,
        given: Resources,
        gives: Resources,
        slice_end: Millis,
    ) -> Option<Millis> {
        let gain = to.resources_for_one_more();
        let theirs = |allocated| self.weighted_share(&donor.tenant, allocated);
        let left = self.allocated_to(&donor.tenant) - given;
        let (ours, _) = self.tenant_rank(&to.tenant);
        if self.weighted_share(&to.tenant, self.allocated_to(&to.tenant) + gain) < theirs(left)
            && ours < theirs(left - gives)
        {
            return Some(0);
        }
        (to.has_nothing() && ours <= theirs(left - gives)).then_some(slice_end)
    }

    /// A running call may wait for a queued one of the same instance. So where calls overlap, the
    /// instance is exempted now and then, after twice as long each time so that slow calls still drain.
    fn keep_asking(&mut self, now: Millis, id: InstanceId) {
        let Some(instance) = self.instances.get_mut(&id) else {
            return broken_invariant("only a known instance is asked to give way");
        };
        // Expected: an idle one has nothing to hold back.
        if !instance.is_giving_way {
            return;
        }
        if self.sessions[&instance.session].concurrency() > 1 {
            let until = instance.asked_at + (FIRST_EXEMPTION_AFTER << instance.exemptions.min(16));
            self.timers
                .set_no_later_than(Timer::SliceEnd, until.max(now + SHORT_SLICE));
            if until <= now {
                instance.exemptions += 1;
                return;
            }
        }
        self.asked.insert(id);
    }

    /// Instances that this round did not ask again go back to work.
    pub(crate) fn stop_asking(&mut self, now: Millis, asked_before: BTreeSet<InstanceId>) {
        for id in asked_before.difference(&self.asked).copied().collect::<Vec<_>>() {
            // Expected: since it was asked, it has ended or run out of tasks.
            let Some(instance) = self
                .instances
                .get_mut(&id)
                .filter(|instance| instance.is_giving_way)
            else {
                continue;
            };
            instance.is_giving_way = false;
            let number = instance.session;
            self.carry_on(now, id);
            self.refresh(now, number);
        }
    }

    /// Takes up the first `needed` offers.
    fn accept(&mut self, now: Millis, offers: &Offers, needed: usize, by_stopping: bool) {
        if let Some(at) = offers.look_again {
            self.timers.set_no_later_than(Timer::SliceEnd, at);
        }
        let (chosen, others) = offers.instances.split_at(needed.min(offers.instances.len()));
        let works = |id: &InstanceId| !self.instances[id].tasks.is_empty();
        // Nobody knows which working instance will be free first, so they are all asked.
        let also = if chosen.iter().any(|(id, _)| works(id)) {
            others
        } else {
            &[]
        };
        for (id, _) in chosen.iter().chain(also) {
            // Expected: those that are leaving anyway are among the offers.
            let Some(instance) = self
                .instances
                .get_mut(id)
                .filter(|it| it.state == InstanceState::Bound)
            else {
                continue;
            };
            let number = instance.session;
            if instance.tasks.is_empty() {
                if by_stopping {
                    self.release_if_surplus(now, *id);
                }
            } else if !instance.is_giving_way {
                instance.asked_at = now;
                if let Some(recall) = instance.give_way(self.sessions[&number].concurrency()) {
                    self.effects.orders.push((instance.node.clone(), *id, recall));
                }
                self.update_instance(now, *id);
                self.go_to_the_back(now, number);
            }
            self.keep_asking(now, *id);
        }
    }
}
