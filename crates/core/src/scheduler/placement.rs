//! Deciding which session gets the next free resources.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Bound;

use crate::model::{
    Event, InstanceId, Lifetime, Millis, NodeName, NodeState, Outcome, Resources, SessionNumber, Status,
    Tenant,
};
use crate::state::{Allocation, Cluster, Instance, Node, Rank, Session, Timer, broken_invariant};

/// Sessions passed over in one round for reasons of their own, which bounds the round's cost.
const MAX_SKIPS: usize = 64;
/// How many times its limit of instances a node may hold, when nearly all of them wait for other tasks.
pub(crate) const NESTING_ALLOWANCE: u64 = 4;

/// What is set aside on each node, in this round, for sessions that others are making room for.
pub(crate) type Promised = BTreeMap<NodeName, Allocation>;

/// How far this round has come in each group of `Cluster::demand` in which it passed a session over.
type Cursors = BTreeMap<(Tenant, Allocation), Cursor>;

enum Cursor {
    After(Rank),
    RuledOut,
}

impl Session {
    pub fn can_wake(&self) -> bool {
        !self.idle.is_empty() && self.runnable() > 0 && !self.is_broken()
    }

    /// What it takes for one more of its instances to work: to wake an idle one, or else to start one.
    pub fn resources_for_one_more(&self) -> Resources {
        if self.can_wake() {
            self.borrowed().resources
        } else {
            self.info.slot
        }
    }

    /// Whether none of its instances is starting or working.
    pub fn has_nothing(&self) -> bool {
        self.staying() == self.idle.len() as u64
    }

    pub fn can_grow(&self) -> bool {
        let is_paused = self.backing_off
            || self.awaiting_workers
            || self.gave_up.is_some()
            || self.info.suspension.is_some();
        let after_step = self.instances.len() as u64 + self.step();
        let is_at_limit = self
            .info
            .spec
            .max_instances
            .is_some_and(|max| after_step > max.into());
        if is_paused || is_at_limit {
            return false;
        }
        self.needs(0)
            || (self.is_broken() && self.live_tasks > 0)
            || self.runnable() > self.starting as usize * self.concurrency()
    }
}

impl Cluster {
    /// Hands out whatever the events since the last call made possible.
    pub fn schedule(&mut self, now: Millis) {
        if std::mem::take(&mut self.placement_is_due) {
            let asked_before = std::mem::take(&mut self.asked);
            self.place(now);
            self.stop_asking(now, asked_before);
            self.placement_is_due = false;
        }
        // Sending ahead comes last, so that a task prefers a free CPU to waiting in a line.
        self.send_ahead(now);
    }

    /// Works out again what a session wants. Every event that touches a session ends here.
    pub(crate) fn refresh(&mut self, now: Millis, number: SessionNumber) {
        self.disband_if_broken(number);
        // Expected: the event ended the session, or came after its end.
        let Some(session) = self.sessions.get_mut(&number) else {
            return;
        };
        if session.instances.is_empty()
            && let Some(cause) = session.gave_up.clone()
        {
            let stranded = std::mem::take(&mut session.queue);
            let outcome = Outcome::failure(Status::SetupFailed, cause);
            self.finish(
                now,
                number,
                stranded.into_iter().map(|task| (task, outcome.clone())),
            );
        }
        let session = &self.sessions[&number];
        match session.lifetime {
            Lifetime::UntilClosed => {}
            Lifetime::Lease { .. } if session.live_tasks > 0 || session.awaiting_workers => {
                self.timers.clear(&Timer::LeaseIdle(number))
            }
            Lifetime::Lease { idle_timeout } => self
                .timers
                .set_no_later_than(Timer::LeaseIdle(number), now.saturating_add(idle_timeout)),
        }
        if !session.with_room.is_empty() && session.runnable() > 0 {
            self.to_feed.insert(number);
        }
        let allocation = if session.can_wake() {
            Some(session.borrowed())
        } else {
            session.can_grow().then(|| session.full_allocation())
        };
        self.set_demand(
            number,
            allocation.map(|allocation| (allocation, self.rank(session))),
        );
        if allocation.is_some() {
            self.warn_if_too_large(now, number);
        }
    }

    /// Files the session under what it could use next, or nowhere.
    pub(crate) fn set_demand(&mut self, number: SessionNumber, demand: Option<(Allocation, Rank)>) {
        let Some(session) = self.sessions.get_mut(&number) else {
            return broken_invariant("only an open session has a demand");
        };
        if session.demand == demand {
            return;
        }
        if let Some((allocation, rank)) = std::mem::replace(&mut session.demand, demand) {
            let group = (session.tenant.clone(), allocation);
            if let Some(ranks) = self.demand.get_mut(&group) {
                ranks.remove(&rank);
                if ranks.is_empty() {
                    self.demand.remove(&group);
                }
            }
        }
        if let Some((allocation, rank)) = demand {
            let group = (session.tenant.clone(), allocation);
            self.demand.entry(group).or_default().insert(rank);
        }
        self.placement_is_due = true;
    }

    pub(crate) fn rank(&self, session: &Session) -> Rank {
        let fair = self.settings.use_fair_share;
        Rank {
            priority: Reverse(if self.settings.use_priority {
                session.info.spec.priority
            } else {
                0
            }),
            share: if fair && !session.has_nothing() {
                session.allocated.dominant_share(self.capacity)
            } else {
                0
            },
            last_served: if fair { session.last_served } else { 0 },
            session: session.info.number,
        }
    }

    pub(crate) fn ready_nodes(&self) -> impl Iterator<Item = (&NodeName, &Node)> {
        self.nodes
            .iter()
            .filter(|(_, node)| node.info.state == NodeState::Ready && !node.info.draining)
    }

    /// All that may be allocated on the node.
    pub(crate) fn limit_of(&self, node: &Node) -> Allocation {
        let mut limit = self.settings.max_instances_per_node;
        // If tasks that wait for others filled the node, those others could never start.
        if node.used.instances >= limit {
            let counted = || {
                node.instances
                    .iter()
                    .map(|id| &self.instances[id])
                    .filter(|it| it.reserved.instances > 0)
            };
            let is_kept_warm = |it: &Instance| {
                it.tasks.is_empty()
                    && self
                        .sessions
                        .get(&it.session)
                        .is_some_and(|session| session.needs(1))
            };
            if counted().any(|instance| instance.waiting) {
                let stuck = counted().filter(|it| it.waiting || is_kept_warm(it)).count() as u64;
                limit = (stuck + 1).clamp(limit, limit.saturating_mul(NESTING_ALLOWANCE));
            }
        }
        Allocation {
            resources: node.info.spec.capacity,
            instances: limit,
        }
    }

    pub(crate) fn taken_on(&self, name: &NodeName, promised: &Promised) -> Allocation {
        self.nodes[name].used + promised.get(name).copied().unwrap_or_default()
    }

    pub(crate) fn application_is_full(&self, session: &Session) -> bool {
        let running = self
            .instances_by_application
            .get(&session.application.name)
            .map_or(0, |all| all.len());
        session
            .application
            .spec
            .max_instances
            .is_some_and(|max| running as u64 + session.step() > max.into())
    }

    fn room_on(&self, name: &NodeName, promised: &Promised) -> Allocation {
        self.limit_of(&self.nodes[name]) - self.taken_on(name, promised)
    }

    /// Serves tenants by their shares, and their sessions in rank order.
    /// A session that finds no room rules out all that need the same.
    fn place(&mut self, now: Millis) {
        let mut promised = Promised::new();
        let mut cursors = Cursors::new();
        let mut skips = 0;
        while skips < MAX_SKIPS
            && let Some((group, rank)) = self.most_deserving(&cursors)
        {
            if self.grant(now, rank.session, &promised) {
                continue;
            }
            self.make_room(now, rank.session, &mut promised);
            let (_, allocation) = group;
            let others_may_fit = self.is_within_quota(&self.sessions[&rank.session], allocation.resources)
                && self.emptiest_node(allocation, &promised).is_some();
            if others_may_fit {
                skips += 1;
                cursors.insert(group, Cursor::After(rank));
            } else {
                cursors.insert(group, Cursor::RuledOut);
            }
        }
    }

    /// The best of the sessions that this round has not passed over, and its group.
    fn most_deserving(&self, cursors: &Cursors) -> Option<((Tenant, Allocation), Rank)> {
        let heads = self.demand.iter().filter_map(|(group, ranks)| {
            let head = match cursors.get(group) {
                None => ranks.first(),
                Some(Cursor::After(last)) => ranks.range((Bound::Excluded(last), Bound::Unbounded)).next(),
                Some(Cursor::RuledOut) => None,
            };
            head.map(|rank| (self.tenant_rank(&group.0), *rank, group))
        });
        heads.min().map(|(_, rank, group)| (group.clone(), rank))
    }

    /// Sessions that need no GPU keep off the nodes that have some free, where they can.
    pub(crate) fn emptiest_node(&self, allocation: Allocation, promised: &Promised) -> Option<NodeName> {
        let rooms = self.ready_nodes().map(|(name, node)| {
            (
                self.limit_of(node) - node.used - promised.get(name).copied().unwrap_or_default(),
                name,
            )
        });
        let best = rooms
            .filter(|(room, _)| allocation.fits_in(*room))
            .max_by_key(|(room, _)| (room.resources.gpu == allocation.resources.gpu, *room));
        best.map(|(_, name)| name.clone())
    }

    /// The idle instance with room to work that suits the next task best.
    fn instance_to_wake(&self, session: &Session, promised: &Promised) -> Option<InstanceId> {
        let borrowed = session.borrowed();
        if !session.can_wake() || !self.is_within_quota(session, borrowed.resources) {
            return None;
        }
        let next = session.queue.front()?;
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
    fn grant(&mut self, now: Millis, number: SessionNumber, promised: &Promised) -> bool {
        let session = &self.sessions[&number];
        if let Some(id) = self.instance_to_wake(session, promised) {
            if session.borrowed() != Allocation::NONE
                && let Some(instance) = self.instances.get_mut(&id)
            {
                instance.slice_began = now;
            }
            self.feed(id);
            self.update_instance(now, id);
        } else if session.can_grow()
            && !self.application_is_full(session)
            && self.is_within_quota(session, session.step_resources())
            && let Some(nodes) = self.nodes_for_step(session, promised)
        {
            for name in &nodes {
                self.start_instance(now, number, name);
            }
        } else {
            return false;
        }
        self.go_to_the_back(now, number);
        true
    }

    /// Among sessions with equal shares, it now comes last.
    pub(crate) fn go_to_the_back(&mut self, now: Millis, number: SessionNumber) {
        self.grants += 1;
        if let Some(session) = self.sessions.get_mut(&number) {
            session.last_served = self.grants;
            if let Some(usage) = self.usage.get_mut(&session.tenant) {
                usage.last_served = self.grants;
            }
        }
        self.refresh(now, number);
    }

    fn warn_if_too_large(&mut self, now: Millis, number: SessionNumber) {
        let Some(session) = self.sessions.get_mut(&number) else {
            return broken_invariant("only an open session has a demand");
        };
        if session.fit_checked {
            return;
        }
        session.fit_checked = true;
        let session = &self.sessions[&number];
        if let Some(message) = self.misfit(session)
            && session
                .info
                .events
                .last()
                .is_none_or(|last| last.message != message)
        {
            self.add_event(now, number, Event::DOES_NOT_FIT, message);
        }
    }
}
