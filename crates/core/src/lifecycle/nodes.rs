//! Workers attaching, dropping out and coming back.

use std::collections::BTreeMap;

use crate::model::{
    ErrorCode, ExistingInstance, InstanceState, Millis, NodeInfo, NodeName, NodeRecord, NodeSpec, NodeState,
    Order, Record, Resources, Result, TaskId,
};
use crate::state::{Allocation, Cluster, Instance, Node, Session, Timer, broken_invariant};

const LOST_NODES_LISTED: Millis = 3_600_000;

impl Cluster {
    /// Squares the core's view of a node with the worker's own. A report on each instance follows.
    pub fn node_attached(&mut self, now: Millis, spec: NodeSpec, existing: Vec<ExistingInstance>) {
        let name: NodeName = spec.name.as_str().into();
        // Orders not yet sent were meant for its last connection. What follows makes up for them, as for
        // any that were lost.
        self.effects.orders.retain(|(node, ..)| *node != name);
        self.timers.clear(&Timer::NodeGrace(name.clone()));
        self.timers.clear(&Timer::ForgetNode(name.clone()));
        let expected = self
            .nodes
            .get(&name)
            .filter(|node| node.info.state != NodeState::NotReady);
        let draining = expected.is_some_and(|node| node.info.draining);
        let joined = expected
            .map(|node| node.joined)
            .unwrap_or_else(|| self.fresh_number(now));
        self.effects.records.push(Record::Node(NodeRecord {
            spec: spec.clone(),
            joined,
            draining,
        }));
        let info = NodeInfo {
            spec,
            state: NodeState::Ready,
            last_seen: now,
            draining,
        };
        let known = self.put_node(info, joined).instances.clone();

        let mut existing: BTreeMap<_, _> = existing.into_iter().map(|it| (it.id, it)).collect();
        for id in known {
            match existing.remove(&id) {
                Some(instance) => self.reconcile(now, &name, instance),
                None => self.instance_lost(now, id, &format!("the worker on node <{name}> restarted")),
            }
        }
        for unknown in existing.into_values() {
            // Expected: a worker may name anything, including an instance of another node.
            if !self.instances.contains_key(&unknown.id) {
                self.adopt_or_stop(now, &name, joined, unknown);
            }
        }
        self.nodes_changed(now, &name);
    }

    /// The node keeps its tasks for the grace period, in case it comes back.
    pub fn node_disconnected(&mut self, now: Millis, name: &str) {
        // Expected: the stream also ends after a goodbye.
        let Some(node) = self
            .nodes
            .get_mut(name)
            .filter(|node| node.info.state == NodeState::Ready)
        else {
            return;
        };
        node.info.state = NodeState::Unknown;
        node.info.last_seen = now;
        self.timers
            .set(Timer::NodeGrace(name.into()), now + self.settings.node_grace);
        for id in node.instances.clone() {
            self.update_instance(now, id);
            self.refresh(now, self.instances[&id].session);
        }
    }

    /// The worker said goodbye, so it is not waited for or listed.
    pub fn node_left(&mut self, now: Millis, name: &str) {
        self.node_lost(now, name);
        self.nodes.remove(name);
    }

    /// A draining node gets no new work. Its running tasks and its leases go on to their end.
    pub fn set_draining(&mut self, now: Millis, name: &str, draining: bool) -> Result<()> {
        let Some(node) = self
            .nodes
            .get_mut(name)
            .filter(|node| node.info.state != NodeState::NotReady)
        else {
            return Err(ErrorCode::NotFound.error(format!(
                "node <{name:.300}> not found; `flmctl list -n` shows the nodes"
            )));
        };
        node.info.draining = draining;
        self.effects.records.push(Record::Node(NodeRecord {
            spec: node.info.spec.clone(),
            joined: node.joined,
            draining,
        }));
        for id in node.instances.clone() {
            self.update_instance(now, id);
            self.refresh(now, self.instances[&id].session);
        }
        self.placement_is_due = true;
        Ok(())
    }

    pub fn nodes(&self, now: Millis) -> Vec<NodeInfo> {
        let describe = |node: &Node| match node.info.state {
            NodeState::Ready => NodeInfo {
                last_seen: now,
                ..node.info.clone()
            },
            NodeState::Unknown | NodeState::NotReady => node.info.clone(),
        };
        self.nodes.values().map(describe).collect()
    }

    pub(crate) fn node_lost(&mut self, now: Millis, name: &str) {
        // Expected: a worker may say goodbye when its node is already forgotten.
        let Some(node) = self.nodes.get_mut(name) else {
            return;
        };
        node.info.state = NodeState::NotReady;
        self.timers.clear(&Timer::NodeGrace(name.into()));
        self.timers
            .set(Timer::ForgetNode(name.into()), now + LOST_NODES_LISTED);
        self.effects.records.push(Record::NodeRemoved(name.into()));
        for id in node.instances.clone() {
            self.instance_lost(now, id, &format!("node <{name}> was lost"));
        }
        self.nodes_changed(now, name);
    }

    pub(crate) fn put_node(&mut self, info: NodeInfo, joined: u64) -> &mut Node {
        let name = info.spec.name.as_str().into();
        let node = self.nodes.entry(name).or_insert_with(|| Node {
            info: info.clone(),
            joined,
            used: Allocation::NONE,
            instances: Default::default(),
        });
        node.info = info;
        node.joined = joined;
        node
    }

    /// Orders may have been lost with the connection, so it takes back or repeats them.
    fn reconcile(&mut self, now: Millis, name: &NodeName, existing: ExistingInstance) {
        let Some(instance) = self.instances.get_mut(&existing.id) else {
            return broken_invariant("a node lists only known instances");
        };
        instance.recalls = existing.recalls;
        let number = instance.session;
        if instance.state == InstanceState::Unbinding {
            self.effects.orders.push((name.clone(), existing.id, Order::Stop));
        }
        let missing = instance.keep_only(&existing.tasks);
        for task in instance.tasks.iter().filter(|task| task.is_cancelled) {
            self.effects
                .orders
                .push((name.clone(), existing.id, Order::Cancel(task.id)));
        }
        self.requeue(now, number, missing);
        self.update_instance(now, existing.id);
        self.refresh(now, number);
    }

    /// Deals with an instance that this manager did not start.
    fn adopt_or_stop(&mut self, now: Millis, name: &NodeName, joined: u64, existing: ExistingInstance) {
        let id = existing.id;
        if let Some(session) = self.sessions.get_mut(&existing.session)
            && session.awaiting_workers
            && id.0 > joined
            && existing.tasks.iter().all(|task| *task < session.next_task)
        {
            let instance = adopt(now, session, name, existing);
            return self.add_instance(id, instance);
        }
        // Its session is closed, it was given up on, or it ran a task that a power cut erased.
        let instance = Instance {
            node: name.clone(),
            session_id: existing.session_id,
            gpus: existing.gpus,
            reserved: Allocation {
                resources: existing.reserved.unwrap_or_default(),
                instances: 0,
            },
            ..Default::default()
        };
        self.add_instance(id, instance);
        self.stop_instance(id);
    }

    /// Shares are fractions of the cluster, so they all change with it.
    fn nodes_changed(&mut self, now: Millis, name: &str) {
        let present = self
            .nodes
            .values()
            .filter(|node| node.info.state != NodeState::NotReady);
        self.capacity = present.fold(Resources::NONE, |sum, node| sum + node.info.spec.capacity);
        if self.awaited.remove(name) && self.awaited.is_empty() {
            self.resume_recovered(now);
        }
        let waiting: Vec<_> = self.demand.values().flatten().map(|rank| rank.session).collect();
        for number in waiting {
            if let Some(session) = self.sessions.get_mut(&number) {
                session.fit_checked = false;
            }
            self.refresh(now, number);
        }
        self.placement_is_due = true;
    }
}

/// An instance that the previous manager started. The tasks that it has leave the session's queue.
fn adopt(now: Millis, session: &mut Session, node: &NodeName, existing: ExistingInstance) -> Instance {
    let mut instance = Instance::new(now, session, node, existing.gpus);
    instance.recalls = existing.recalls;
    instance.has_served = true;
    // It is here only for its last results, and its resources may have gone to another.
    if existing.reserved.is_none() {
        instance.reserved = Allocation::NONE;
    }
    let positions: BTreeMap<TaskId, usize> = existing
        .tasks
        .iter()
        .enumerate()
        .map(|(position, task)| (*task, position))
        .collect();
    let reach = match positions.keys().next_back() {
        Some(last) => session.queue.partition_point(|task| task.id <= *last),
        None => 0,
    };
    let (mut own, others): (Vec<_>, Vec<_>) = session
        .queue
        .drain(..reach)
        .partition(|task| positions.contains_key(&task.id));
    for task in others.into_iter().rev() {
        session.queue.push_front(task);
    }
    own.sort_by_key(|task| positions[&task.id]);
    for task in own {
        instance.push_task(task);
    }
    instance
}
