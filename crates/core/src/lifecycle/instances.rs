//! An instance's life: started, working, idle, stopped and gone.

use crate::model::{
    Caller, InstanceId, InstanceInfo, InstanceState, Millis, NodeName, NodeState, Notice, Order,
    SessionNumber,
};
use crate::state::{Allocation, Cluster, Instance, Session, Timer, broken_invariant};

impl Cluster {
    pub fn instances(&self, caller: &Caller) -> Vec<InstanceInfo> {
        let describe = |(id, instance): (&InstanceId, &Instance)| InstanceInfo {
            id: id.to_string(),
            node: instance.node.to_string(),
            session: caller.shown(&instance.session_id).into(),
            application: caller.shown(&instance.application).into(),
            slot: (instance.reserved + instance.borrowed).resources,
            state: instance.state,
        };
        let visible = self
            .instances
            .iter()
            .filter(|(_, it)| caller.is_administrator() || self.is_visible(caller, it.session));
        visible.map(describe).collect()
    }

    /// The session that an instance on this node serves.
    pub fn session_of(&self, node: &str, id: InstanceId) -> Option<SessionNumber> {
        let instance = self
            .instances
            .get(&id)
            .filter(|instance| &*instance.node == node)?;
        Some(instance.session)
    }

    pub(crate) fn start_instance(&mut self, now: Millis, number: SessionNumber, name: &NodeName) {
        let id = InstanceId(self.fresh_number(now));
        let (Some(session), Some(node)) = (self.sessions.get(&number), self.nodes.get(name)) else {
            return broken_invariant("an instance is placed for an open session, on a known node");
        };
        let in_use = |gpu: &u32| {
            node.instances
                .iter()
                .any(|other| self.instances[other].gpus.contains(gpu))
        };
        let gpus: Vec<u32> = (0..)
            .filter(|gpu| !in_use(gpu))
            .take(session.info.slot.gpu as usize)
            .collect();
        let instance = Instance::new(now, session, name, gpus.clone());
        let order = Order::Start {
            application: session.application.clone(),
            session: Box::new(session.info.clone()),
            gpus,
        };
        self.effects.orders.push((name.clone(), id, order));
        self.add_instance(id, instance);
        self.set_borrowing(id, true);
    }

    pub(crate) fn add_instance(&mut self, id: InstanceId, instance: Instance) {
        if let Some(session) = self.sessions.get_mut(&instance.session) {
            session.instances.insert(id);
            session.starting += 1;
            session.allocated += instance.reserved.resources;
        }
        if let Some(node) = self.nodes.get_mut(&instance.node) {
            node.instances.insert(id);
            node.used += instance.reserved;
        }
        let usage = self.usage.entry(instance.tenant.clone()).or_default();
        usage.instances.insert(id);
        usage.allocated += instance.reserved.resources;
        self.instances_by_application
            .entry(instance.application.clone())
            .or_default()
            .insert(id);
        self.instances.insert(id, instance);
    }

    /// Gives an instance that still has its resources more work, or lets it rest.
    pub(crate) fn carry_on(&mut self, now: Millis, id: InstanceId) {
        let Some(instance) = self.instances.get(&id) else {
            return broken_invariant("only a known instance is given work");
        };
        let has_resources =
            !instance.tasks.is_empty() || instance.allocation() == instance.reserved + instance.borrowed;
        let is_lease = self
            .sessions
            .get(&instance.session)
            .is_some_and(Session::is_lease);
        let may_stay = is_lease || !self.nodes[&instance.node].info.draining;
        if has_resources && may_stay && self.is_reachable(id) {
            self.feed(id);
        }
        self.update_instance(now, id);
    }

    /// Brings the indexes, the borrowed CPU and the release timer in line with the instance's tasks.
    pub(crate) fn update_instance(&mut self, now: Millis, id: InstanceId) {
        let reachable = self.is_reachable(id);
        let Some(instance) = self.instances.get_mut(&id) else {
            return broken_invariant("only a known instance is updated");
        };
        match instance.state {
            InstanceState::Bound => {}
            // Expected: one that is starting or leaving is in no index, and keeps what it holds.
            InstanceState::Binding | InstanceState::Unbinding => return,
        }
        let Some(session) = self.sessions.get_mut(&instance.session) else {
            return broken_invariant("a session's instances are stopped when it ends");
        };
        let working = !instance.tasks.is_empty();
        let is_drained = self.nodes[&instance.node].info.draining && !session.is_lease();
        if session.info.suspension.is_some() || is_drained {
            if !working {
                return self.stop_instance(id);
            }
            if let Some(recall) = instance.give_way(session.concurrency()) {
                self.effects.orders.push((instance.node.clone(), id, recall));
            }
        }
        if !working {
            instance.is_giving_way = false;
            instance.exemptions = 0;
        }
        if reachable && working && session.room_on(instance) > 0 {
            session.with_room.insert(id);
        } else {
            session.with_room.remove(&id);
        }
        if working || !reachable {
            if session.idle.remove(&id) {
                self.timers.clear(&Timer::Release(id));
            }
        } else if session.idle.insert(id) {
            let seconds = session
                .application
                .spec
                .delay_release
                .unwrap_or(0)
                .clamp(0, i64::from(u32::MAX));
            // An instance that only gave way is not done: its session still has work.
            let delay = (seconds as u64 * 1000).max(if session.queue.is_empty() { 0 } else { 1000 });
            self.timers.set(Timer::Release(id), now + delay);
            self.placement_is_due = true;
        }
        if let Some(task) = instance
            .tasks
            .front()
            .filter(|task| task.id != instance.announced)
        {
            instance.announced = task.id;
            instance.announced_at = now;
            self.effects.notices.push(Notice::Running {
                session: instance.session,
                task: task.id,
            });
        }
        let borrowing = working && !instance.waiting;
        self.set_borrowing(id, borrowing);
    }

    /// Stops the instance if it is idle and its session can do without it.
    pub(crate) fn release_if_surplus(&mut self, now: Millis, id: InstanceId) {
        let session = self
            .instances
            .get(&id)
            .and_then(|instance| self.sessions.get(&instance.session));
        let Some(session) = session else {
            return broken_invariant("an instance that may be released has an open session");
        };
        // Expected: one whose node is disconnected has no task, but is not idle.
        if !session.idle.contains(&id) {
            return;
        }
        // A gang stays whole while any of it works.
        if session.is_gang() && session.live_tasks > 0 {
            self.timers.set(Timer::Release(id), now + 1000);
        } else if !session.needs(1) {
            let number = session.info.number;
            self.stop_instance(id);
            self.refresh(now, number);
        }
    }

    /// It keeps what it holds until its worker says that the process is gone.
    pub(crate) fn stop_instance(&mut self, id: InstanceId) {
        let Some(instance) = self.instances.get_mut(&id) else {
            return broken_invariant("only a known instance is stopped");
        };
        // Expected: its session can end while it is leaving.
        if instance.state == InstanceState::Unbinding {
            return;
        }
        if let Some(session) = self.sessions.get_mut(&instance.session) {
            session.starting -= u64::from(instance.state == InstanceState::Binding);
            session.stopping += 1;
            session.idle.remove(&id);
            session.with_room.remove(&id);
        }
        instance.state = InstanceState::Unbinding;
        self.timers.clear(&Timer::Release(id));
        self.effects.orders.push((instance.node.clone(), id, Order::Stop));
    }

    pub(super) fn remove_instance(&mut self, id: InstanceId) -> Option<Instance> {
        self.set_borrowing(id, false);
        let instance = self.instances.remove(&id)?;
        if let Some(session) = self.sessions.get_mut(&instance.session) {
            session.starting -= u64::from(instance.state == InstanceState::Binding);
            session.stopping -= u64::from(instance.state == InstanceState::Unbinding);
            session.allocated -= instance.reserved.resources;
            for index in [&mut session.instances, &mut session.idle, &mut session.with_room] {
                index.remove(&id);
            }
        }
        if let Some(node) = self.nodes.get_mut(&instance.node) {
            node.instances.remove(&id);
            node.used = node.used - instance.reserved;
        }
        if let Some(usage) = self.usage.get_mut(&instance.tenant) {
            usage.allocated -= instance.reserved.resources;
            usage.instances.remove(&id);
            if usage.instances.is_empty() {
                self.usage.remove(&instance.tenant);
            }
        }
        if let Some(siblings) = self.instances_by_application.get_mut(&instance.application) {
            siblings.remove(&id);
            if siblings.is_empty() {
                self.instances_by_application.remove(&instance.application);
            }
        }
        self.timers.clear(&Timer::Release(id));
        self.placement_is_due = true;
        Some(instance)
    }

    fn set_borrowing(&mut self, id: InstanceId, borrowing: bool) {
        let Some(instance) = self.instances.get_mut(&id) else {
            return broken_invariant("only a known instance borrows");
        };
        if instance.borrowing == borrowing {
            return;
        }
        instance.borrowing = borrowing;
        let (taken, given) = if borrowing {
            (instance.borrowed, Allocation::NONE)
        } else {
            (Allocation::NONE, instance.borrowed)
        };
        if let Some(node) = self.nodes.get_mut(&instance.node) {
            node.used = node.used + taken - given;
        }
        if let Some(usage) = self.usage.get_mut(&instance.tenant) {
            usage.allocated = usage.allocated + taken.resources - given.resources;
            usage.working = if borrowing {
                usage.working + 1
            } else {
                usage.working - 1
            };
        }
        if let Some(session) = self.sessions.get_mut(&instance.session) {
            session.allocated = session.allocated + taken.resources - given.resources;
        }
        self.placement_is_due = true;
    }

    fn is_reachable(&self, id: InstanceId) -> bool {
        let node = self
            .instances
            .get(&id)
            .and_then(|instance| self.nodes.get(&instance.node));
        node.is_some_and(|node| node.info.state == NodeState::Ready)
    }
}
