//! Making room for a session that deserves it. No running task is ever interrupted for that.

use std::collections::{BTreeMap, BTreeSet};

use crate::schedule::{Claim, Promised};
use crate::state::{Instance, Session};
use crate::timers::Timer;
use crate::*;

/// How long an instance keeps a borrowed CPU while an equal session has nothing. Handing over is cheap.
const SHORT_TURN: Millis = 20;
/// The same where handing over means ending its process.
const LONG_TURN: Millis = 10_000;
const FIRST_REPRIEVE: Millis = 500;

/// The instances that could give way, cheapest first, and when to look again if they are too few.
#[derive(Default)]
struct Offers {
    instances: Vec<(InstanceId, Claim)>,
    look_again: Option<Millis>,
}

impl Cluster {
    /// Asks instances to give way to a session that could not be placed.
    pub(crate) fn make_room(&mut self, now: Millis, key: SessionKey, promised: &mut Promised) {
        let session = &self.sessions[&key];
        let needed = if session.can_wake() { session.borrowed().resources } else { session.step_resources() };
        if !session.can_wake() && self.application_is_full(session) {
            let siblings = self.instances_by_application.get(&session.application.name).into_iter().flatten();
            let offers = self.offers(now, session, siblings.copied(), true);
            self.accept(now, &offers, session.step() as usize, true);
        } else if !self.is_within_quota(session, needed) {
            self.make_room_within_quota(now, key, needed);
        } else if !session.can_wake() && session.step() > 1 {
            self.make_room_for_gang(now, key, promised);
        } else {
            self.make_room_on_a_node(now, key, promised);
        }
    }

    /// A tenant at its quota shares that among its own sessions.
    fn make_room_within_quota(&mut self, now: Millis, key: SessionKey, needed: Resources) {
        for by_stopping in [false, true] {
            let session = &self.sessions[&key];
            let (Some(usage), Some(quota)) =
                (self.usage.get(&session.tenant), self.settings.policy(&session.tenant).quota)
            else {
                return;
            };
            let (offers, mut held) =
                (self.offers(now, session, usage.instances.iter().copied(), by_stopping), usage.held);
            let enough = offers.instances.iter().position(|(_, gives)| {
                held -= gives.resources;
                (held + needed).fits_in(quota)
            });
            self.accept(now, &offers, enough.map_or(0, |last| last + 1), by_stopping);
            if enough.is_some() {
                return;
            }
        }
    }

    /// If one node can be made to fit an instance, sets that room aside for the rest of the round and says so.
    pub(crate) fn make_room_on_a_node(
        &mut self,
        now: Millis,
        key: SessionKey,
        promised: &mut Promised,
    ) -> bool {
        let session = &self.sessions[&key];
        let wanted: Vec<(NodeName, Claim)> = if session.can_wake() {
            session.idle.iter().map(|id| (self.instances[id].node.clone(), session.borrowed())).collect()
        } else {
            let claim = session.reserved() + session.borrowed();
            let fitting = self.ready_nodes().filter(|(_, node)| claim.fits_in(self.limit_of(node)));
            fitting.map(|(name, _)| (name.clone(), claim)).collect()
        };
        // Borrowed CPUs first, since taking those ends no process.
        for (by_stopping, (name, claim)) in
            [false, true].into_iter().flat_map(|by| wanted.iter().map(move |it| (by, it)))
        {
            let node = &self.nodes[name];
            let offers = self.offers(now, &self.sessions[&key], node.instances.iter().copied(), by_stopping);
            let (limit, mut taken) = (self.limit_of(node), self.taken_on(name, promised));
            let enough = offers.instances.iter().position(|(_, gives)| {
                taken = taken - *gives;
                claim.fits_in(limit - taken)
            });
            self.accept(now, &offers, enough.map_or(0, |last| last + 1), by_stopping);
            if enough.is_some() {
                *promised.entry(name.clone()).or_default() += *claim;
                return true;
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
            (it.state != InstanceState::Unbinding, !it.tasks.is_empty(), it.turn_began)
        });
        // What each session has offered so far, so that it never gives more than it should.
        let mut given: BTreeMap<SessionKey, (u64, Resources)> = BTreeMap::new();
        let mut given_by_tenant: BTreeMap<&str, Resources> = BTreeMap::new();
        for (id, instance) in ordered {
            let owner = match (instance.state, self.sessions.get(&instance.session)) {
                (InstanceState::Unbinding, _) | (_, None) => {
                    offers.instances.push((id, instance.holding()));
                    continue;
                }
                (InstanceState::Bound, Some(owner))
                    if owner.info.key != to.info.key
                        && !instance.waiting
                        && (owner.gang_size() == 1
                            || owner.live_tasks == 0
                            || owner.info.suspension.is_some()) =>
                {
                    owner
                }
                (InstanceState::Binding | InstanceState::Bound, Some(_)) => continue,
            };
            let (count, resources) = given.entry(instance.session).or_default();
            let stoppable = by_stopping && !owner.needs(*count + 1);
            let gives = if stoppable { instance.holding() } else { instance.holding() - instance.reserved };
            if gives == Claim::NONE {
                continue;
            }
            let spare = instance.tasks.is_empty() && owner.runnable() == 0;
            let turn = if stoppable { LONG_TURN } else { SHORT_TURN };
            let tenant_gave = given_by_tenant.entry(&owner.tenant).or_default();
            match if spare {
                Some(now)
            } else if owner.tenant != to.tenant {
                self.owed_by_tenant(to, owner, *tenant_gave, gives.resources, instance.turn_began + turn)
            } else {
                self.owed_from(to, owner, *resources, gives.resources, instance.turn_began + turn)
            } {
                Some(at) if at <= now => {
                    (*count, *resources) = (*count + 1, *resources + gives.resources);
                    *tenant_gave += gives.resources;
                    offers.instances.push((id, gives));
                }
                Some(at) => offers.look_again = Some(offers.look_again.map_or(at, |other| other.min(at))),
                None => {}
            }
        }
        offers
    }

    /// From when `owner`, having given `given` already, owes `to` an instance whose turn ends at `turn_end`.
    fn owed_from(
        &self,
        to: &Session,
        owner: &Session,
        given: Resources,
        gives: Resources,
        turn_end: Millis,
    ) -> Option<Millis> {
        let (ours, theirs) = (self.rank(to).priority.0, self.rank(owner).priority.0);
        if ours != theirs || !self.settings.use_fair_share {
            return (ours > theirs).then_some(0);
        }
        let gain = if to.can_wake() { to.borrowed().resources } else { to.info.slot };
        let (share, left) = (|held: Resources| held.dominant_share(self.capacity), owner.held - given);
        // The move must even out the shares, and leave `to` first in line, or the owner would take it straight back.
        if share(to.held + gain) < share(left) && self.rank(to).share < share(left - gives) {
            return Some(0);
        }
        to.has_nothing().then_some(turn_end)
    }

    /// The same between tenants, whose sessions' priorities mean nothing to each other.
    fn owed_by_tenant(
        &self,
        to: &Session,
        owner: &Session,
        given: Resources,
        gives: Resources,
        turn_end: Millis,
    ) -> Option<Millis> {
        let gain = if to.can_wake() { to.borrowed().resources } else { to.info.slot };
        let (theirs, left) =
            (|held| self.weighted_share(&owner.tenant, held), self.held_by(&owner.tenant) - given);
        let (ours, _) = self.tenant_rank(&to.tenant);
        if self.weighted_share(&to.tenant, self.held_by(&to.tenant) + gain) < theirs(left)
            && ours < theirs(left - gives)
        {
            return Some(0);
        }
        (to.has_nothing() && ours <= theirs(left - gives)).then_some(turn_end)
    }

    /// A running call may wait for a queued one of the same instance. So where calls overlap, the
    /// instance is let off now and then, after twice as long each time so that slow calls still drain.
    fn keep_asking(&mut self, now: Millis, id: InstanceId) {
        let Some(instance) = self.instances.get_mut(&id).filter(|instance| instance.yielding) else { return };
        if self.sessions[&instance.session].concurrency() > 1 {
            let until = instance.asked_at + (FIRST_REPRIEVE << instance.reprieves.min(16));
            self.timers.set_no_later_than(Timer::TurnEnd, until.max(now + SHORT_TURN));
            if until <= now {
                instance.reprieves += 1;
                return;
            }
        }
        self.asked.insert(id);
    }

    /// Instances that this round did not ask again go back to work.
    pub(crate) fn let_off(&mut self, now: Millis, asked_before: BTreeSet<InstanceId>) {
        for id in asked_before.difference(&self.asked).copied().collect::<Vec<_>>() {
            let Some(instance) = self.instances.get_mut(&id).filter(|instance| instance.yielding) else {
                continue;
            };
            instance.yielding = false;
            let key = instance.session;
            self.carry_on(now, id);
            self.refresh(now, key);
        }
    }

    /// Takes up the first `needed` offers.
    fn accept(&mut self, now: Millis, offers: &Offers, needed: usize, by_stopping: bool) {
        if let Some(at) = offers.look_again {
            self.timers.set_no_later_than(Timer::TurnEnd, at);
        }
        let (chosen, others) = offers.instances.split_at(needed.min(offers.instances.len()));
        let works = |id: &InstanceId| !self.instances[id].tasks.is_empty();
        // Nobody knows which working instance will be free first, so they are all asked.
        let also = if chosen.iter().any(|(id, _)| works(id)) { others } else { &[] };
        for (id, _) in chosen.iter().chain(also) {
            let Some(instance) = self.instances.get_mut(id).filter(|it| it.state == InstanceState::Bound)
            else {
                continue;
            };
            let key = instance.session;
            if instance.tasks.is_empty() {
                if by_stopping {
                    self.release_if_spare(now, *id);
                }
            } else if !instance.yielding {
                instance.asked_at = now;
                self.effects.orders.extend(
                    instance
                        .give_way(self.sessions[&key].concurrency())
                        .map(|order| (instance.node.clone(), *id, order)),
                );
                self.settle(now, *id);
                self.go_to_the_back(now, key);
            }
            self.keep_asking(now, *id);
        }
    }
}
