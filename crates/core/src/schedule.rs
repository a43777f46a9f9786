//! Deciding which session gets the next free resources.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::{Add, AddAssign, Bound, Sub};

use crate::state::{Instance, Node, Session};
use crate::timers::Timer;
use crate::*;

/// Sessions passed over in one round for reasons of their own, which bounds the round's cost.
const MAX_SKIPS: usize = 64;
/// How many times its limit of instances a node may hold, when nearly all of them wait for other tasks.
pub(crate) const NESTING_ALLOWANCE: u64 = 4;

/// Resources, and places among a node's limited number of instances.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Claim {
    pub resources: Resources,
    pub places: u64,
}

impl Claim {
    pub const NONE: Self = Self { resources: Resources::NONE, places: 0 };

    pub fn fits_in(self, room: Self) -> bool {
        self.resources.fits_in(room.resources) && self.places <= room.places
    }
}

impl Add for Claim {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { resources: self.resources + other.resources, places: self.places + other.places }
    }
}

impl AddAssign for Claim {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Claim {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self { resources: self.resources - other.resources, places: self.places.saturating_sub(other.places) }
    }
}

/// Lower goes first: by priority, then dominant share, then who has waited longest, then age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub priority: Reverse<u32>,
    pub share: u64,
    pub last_turn: u64,
    pub session: SessionKey,
}

/// What is set aside on each node, in this round, for sessions that others are making room for.
pub(crate) type Promised = BTreeMap<NodeName, Claim>;

impl Session {
    pub fn can_wake(&self) -> bool {
        !self.idle.is_empty() && self.runnable() > 0 && !self.is_broken()
    }

    /// Whether none of its instances is starting or working.
    pub fn has_nothing(&self) -> bool {
        self.staying() == self.idle.len() as u64
    }

    pub fn can_grow(&self) -> bool {
        let allowed = !self.backing_off
            && !self.awaiting_workers
            && self.gave_up.is_none()
            && self.info.suspension.is_none()
            && self
                .info
                .spec
                .max_instances
                .is_none_or(|max| self.instances.len() as u64 + self.step() <= max.into());
        allowed
            && (self.needs(0)
                || (self.is_broken() && self.live_tasks > 0)
                || self.runnable() > self.starting as usize * self.concurrency())
    }
}

impl Cluster {
    /// Hands out whatever the events since the last call made possible.
    pub fn schedule(&mut self, now: Millis) {
        if std::mem::take(&mut self.placement_is_due) {
            let asked_before = std::mem::take(&mut self.asked);
            self.place(now);
            self.let_off(now, asked_before);
            self.placement_is_due = false;
        }
        // Sending ahead comes last, so that a task prefers a free CPU to a place in a line.
        while let Some(&key) = self.to_feed.first() {
            while let Some(session) = self.sessions.get_mut(&key).filter(|session| session.runnable() > 0) {
                let Some(id) = session.roomy.pop_first() else { break };
                let queued = session.queue.len();
                self.carry_on(now, id);
                if let Some(session) = self.sessions.get_mut(&key).filter(|it| it.queue.len() == queued) {
                    session.roomy.remove(&id);
                }
            }
            self.refresh(now, key);
            self.to_feed.remove(&key);
        }
    }

    /// Works out again what a session wants. Every event that touches a session ends here.
    pub(crate) fn refresh(&mut self, now: Millis, key: SessionKey) {
        self.disband_if_broken(key);
        let Some(session) = self.sessions.get_mut(&key) else { return };
        if let Some(cause) = session.gave_up.clone().filter(|_| session.instances.is_empty()) {
            let stranded = std::mem::take(&mut session.queue);
            let outcome = Outcome::failure(Status::SetupFailed, cause);
            self.finish(now, key, stranded.into_iter().map(|task| (task, outcome.clone())));
        }
        let session = &self.sessions[&key];
        if let Some(timeout) = session.info.spec.idle_timeout_ms {
            if session.live_tasks > 0 || session.awaiting_workers {
                self.timers.clear(&Timer::LeaseIdle(key));
            } else {
                self.timers.set_no_later_than(Timer::LeaseIdle(key), now.saturating_add(timeout));
            }
        }
        if !session.roomy.is_empty() && session.runnable() > 0 {
            self.to_feed.insert(key);
        }
        let claim = if session.can_wake() {
            Some(session.borrowed())
        } else {
            session.can_grow().then(|| session.reserved() + session.borrowed())
        };
        self.set_hunger(key, claim.map(|claim| (claim, self.rank(session))));
        if claim.is_some() {
            self.warn_if_too_large(now, key);
        }
    }

    pub(crate) fn set_hunger(&mut self, key: SessionKey, hunger: Option<(Claim, Rank)>) {
        let Some(session) = self.sessions.get_mut(&key).filter(|session| session.hunger != hunger) else {
            return;
        };
        if let Some((claim, rank)) = std::mem::replace(&mut session.hunger, hunger)
            && let group = (session.tenant.clone(), claim)
            && let Some(ranks) = self.hungry.get_mut(&group)
        {
            ranks.remove(&rank);
            if ranks.is_empty() {
                self.hungry.remove(&group);
            }
        }
        if let Some((claim, rank)) = hunger {
            self.hungry.entry((session.tenant.clone(), claim)).or_default().insert(rank);
        }
        self.placement_is_due = true;
    }

    pub(crate) fn rank(&self, session: &Session) -> Rank {
        let fair = self.settings.use_fair_share;
        Rank {
            priority: Reverse(if self.settings.use_priority { session.info.spec.priority } else { 0 }),
            share: if fair && !session.has_nothing() {
                session.held.dominant_share(self.capacity)
            } else {
                0
            },
            last_turn: if fair { session.last_turn } else { 0 },
            session: session.info.key,
        }
    }

    pub(crate) fn ready_nodes(&self) -> impl Iterator<Item = (&NodeName, &Node)> {
        self.nodes.iter().filter(|(_, node)| node.info.state == NodeState::Ready && !node.info.draining)
    }

    pub(crate) fn limit_of(&self, node: &Node) -> Claim {
        let mut places = self.settings.max_instances_per_node;
        // If tasks that wait for others held every place, those others could never start.
        if node.used.places >= places {
            let holders =
                || node.instances.iter().map(|id| &self.instances[id]).filter(|it| it.reserved.places > 0);
            let is_kept_warm = |it: &Instance| {
                it.tasks.is_empty() && self.sessions.get(&it.session).is_some_and(|session| session.needs(1))
            };
            if holders().any(|instance| instance.waiting) {
                let stuck =
                    holders().filter(|instance| instance.waiting || is_kept_warm(instance)).count() as u64;
                places = (stuck + 1).clamp(places, places.saturating_mul(NESTING_ALLOWANCE));
            }
        }
        Claim { resources: node.info.spec.capacity, places }
    }

    pub(crate) fn taken_on(&self, name: &NodeName, promised: &Promised) -> Claim {
        self.nodes[name].used + promised.get(name).copied().unwrap_or_default()
    }

    pub(crate) fn application_is_full(&self, session: &Session) -> bool {
        let running = self.instances_by_application.get(&session.application.name).map_or(0, |all| all.len());
        session.application.spec.max_instances.is_some_and(|max| running as u64 + session.step() > max.into())
    }

    fn room_on(&self, name: &NodeName, promised: &Promised) -> Claim {
        self.limit_of(&self.nodes[name]) - self.taken_on(name, promised)
    }

    /// Serves tenants by their shares, and their hungry sessions in rank order. One that finds no room rules out all that need the same.
    fn place(&mut self, now: Millis) {
        let mut promised = Promised::new();
        // Where to go on in each group; `None` once the group is ruled out.
        let mut resume: BTreeMap<(Tenant, Claim), Option<Rank>> = BTreeMap::new();
        let mut skips = 0;
        while skips < MAX_SKIPS {
            let heads = self.hungry.iter().filter_map(|(group, ranks)| {
                let head = match resume.get(group) {
                    None => ranks.first(),
                    Some(after) => ranks.range((Bound::Excluded((*after)?), Bound::Unbounded)).next(),
                };
                head.map(|rank| (self.tenant_rank(&group.0), *rank, group))
            });
            let Some((rank, (tenant, claim))) = heads.min().map(|(_, rank, group)| (rank, group.clone()))
            else {
                break;
            };
            if self.grant(now, rank.session, &promised) {
                continue;
            }
            self.make_room(now, rank.session, &mut promised);
            let others_may_fit = self.is_within_quota(&self.sessions[&rank.session], claim.resources)
                && self.emptiest_node(claim, &promised).is_some();
            skips += usize::from(others_may_fit);
            resume.insert((tenant, claim), others_may_fit.then_some(rank));
        }
    }

    /// Sessions that need no GPU keep off the nodes that have some free, where they can.
    pub(crate) fn emptiest_node(&self, claim: Claim, promised: &Promised) -> Option<NodeName> {
        let rooms = self.ready_nodes().map(|(name, node)| {
            (self.limit_of(node) - node.used - promised.get(name).copied().unwrap_or_default(), name)
        });
        let best = rooms
            .filter(|(room, _)| claim.fits_in(*room))
            .max_by_key(|(room, _)| (room.resources.gpu == claim.resources.gpu, *room));
        best.map(|(_, name)| name.clone())
    }

    /// The idle instance with room to work that suits the next task best.
    fn instance_to_wake(&self, session: &Session, promised: &Promised) -> Option<InstanceId> {
        let borrowed = session.borrowed();
        let next = session
            .queue
            .front()
            .filter(|_| session.can_wake() && self.is_within_quota(session, borrowed.resources))?;
        let mut able = session
            .idle
            .iter()
            .copied()
            .filter(|id| borrowed.fits_in(self.room_on(&self.instances[id].node, promised)));
        if session.affinity.is_empty() {
            able.next()
        } else {
            able.min_by_key(|id| Reverse(session.matches(next, &self.instances[id])))
        }
    }

    /// Wakes one of the session's idle instances, or else starts one on the emptiest node that fits.
    fn grant(&mut self, now: Millis, key: SessionKey, promised: &Promised) -> bool {
        let session = &self.sessions[&key];
        if let Some(id) = self.instance_to_wake(session, promised) {
            if session.borrowed() != Claim::NONE {
                self.instances.entry(id).and_modify(|instance| instance.turn_began = now);
            }
            self.feed(id);
            self.settle(now, id);
        } else if session.can_grow()
            && !self.application_is_full(session)
            && self.is_within_quota(session, session.step_resources())
            && let Some(nodes) = self.nodes_for_step(session, promised)
        {
            nodes.iter().for_each(|name| self.start_instance(now, key, name));
        } else {
            return false;
        }
        self.go_to_the_back(now, key);
        true
    }

    /// Among sessions with equal shares, it now comes last.
    pub(crate) fn go_to_the_back(&mut self, now: Millis, key: SessionKey) {
        self.turns += 1;
        if let Some(session) = self.sessions.get_mut(&key) {
            session.last_turn = self.turns;
            self.usage.entry(session.tenant.clone()).and_modify(|usage| usage.last_turn = self.turns);
        }
        self.refresh(now, key);
    }

    fn warn_if_too_large(&mut self, now: Millis, key: SessionKey) {
        let Some(session) = self.sessions.get_mut(&key).filter(|session| !session.fit_checked) else {
            return;
        };
        session.fit_checked = true;
        let session = &self.sessions[&key];
        let Some(message) = self.misfit(session) else { return };
        if session.info.events.last().is_none_or(|last| last.message != message) {
            self.add_event(now, key, Event::DOES_NOT_FIT, message);
        }
    }
}
