//! Workers attaching, dropping out and coming back.

use std::collections::{BTreeMap, HashSet, VecDeque};

use crate::schedule::{Claim, Rank};
use crate::state::Node;
use crate::timers::Timer;
use crate::*;

/// An instance that a worker has when it attaches.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeldInstance {
    pub id: InstanceId,
    pub session: SessionKey,
    pub gpus: Vec<u32>,
    /// Tasks that it runs or holds, and those whose outcome the worker has yet to see acknowledged.
    pub tasks: Vec<TaskId>,
    pub recalls: u64,
}

impl Cluster {
    /// Squares the core's view of a node with the worker's own. A report on each instance follows.
    pub fn node_attached(&mut self, now: Millis, spec: NodeSpec, held: Vec<HeldInstance>) {
        let name: NodeName = spec.name.as_str().into();
        self.timers.clear(&Timer::NodeGrace(name.clone()));
        self.effects.records.push(Record::Node(spec.clone()));
        let known =
            self.put_node(NodeInfo { spec, state: NodeState::Ready, last_seen: now }).instances.clone();
        let mut held: BTreeMap<_, _> = held.into_iter().map(|instance| (instance.id, instance)).collect();
        for id in known {
            match held.remove(&id) {
                Some(instance) => self.reconcile(now, &name, instance),
                None => self.instance_lost(now, id, &format!("the worker on node <{name}> restarted")),
            }
        }
        for (id, instance) in held {
            // Any other stranger belongs to a closed session, or was given up on and replaced.
            let awaited = self.awaited.contains(&name)
                && self.sessions.get(&instance.session).is_some_and(|session| session.awaiting_workers)
                && !self.instances.contains_key(&id);
            if awaited {
                self.adopt(now, &name, instance);
            } else {
                self.effects.orders.push((name.clone(), id, Order::Stop));
            }
        }
        self.nodes_changed(now, &name);
    }

    /// The node keeps its tasks for the grace period, in case it comes back.
    pub fn node_disconnected(&mut self, now: Millis, name: &str) {
        let Some(node) = self.nodes.get_mut(name).filter(|node| node.info.state == NodeState::Ready) else {
            return;
        };
        node.info.state = NodeState::Unknown;
        node.info.last_seen = now;
        self.timers.set(Timer::NodeGrace(name.into()), now + self.settings.node_grace);
        for id in node.instances.clone() {
            self.settle(now, id);
            self.refresh(now, self.instances[&id].session);
        }
    }

    /// The worker said goodbye, so it is not waited for or listed.
    pub fn node_left(&mut self, now: Millis, name: &str) {
        self.node_lost(now, name);
        self.nodes.remove(name);
    }

    pub fn nodes(&self, now: Millis) -> Vec<NodeInfo> {
        let describe = |node: &Node| match node.info.state {
            NodeState::Ready => NodeInfo { last_seen: now, ..node.info.clone() },
            NodeState::Unknown | NodeState::NotReady => node.info.clone(),
        };
        self.nodes.values().map(describe).collect()
    }

    pub(crate) fn node_lost(&mut self, now: Millis, name: &str) {
        let Some(node) = self.nodes.get_mut(name) else { return };
        node.info.state = NodeState::NotReady;
        self.timers.clear(&Timer::NodeGrace(name.into()));
        self.effects.records.push(Record::NodeRemoved(name.into()));
        for id in node.instances.clone() {
            self.instance_lost(now, id, &format!("node <{name}> was lost"));
        }
        self.nodes_changed(now, name);
    }

    pub(crate) fn put_node(&mut self, info: NodeInfo) -> &mut Node {
        let node = self.nodes.entry(info.spec.name.as_str().into());
        node.and_modify(|node| node.info = info.clone()).or_insert_with(|| Node {
            info,
            used: Claim::NONE,
            instances: Default::default(),
        })
    }

    /// Orders may have been lost with the connection, so it takes back or repeats them.
    fn reconcile(&mut self, now: Millis, name: &NodeName, held: HeldInstance) {
        let Some(instance) = self.instances.get_mut(&held.id) else { return };
        instance.recalls = held.recalls;
        let key = instance.session;
        if instance.state == InstanceState::Unbinding {
            self.effects.orders.push((name.clone(), held.id, Order::Stop));
        }
        let arrived: HashSet<TaskId> = held.tasks.into_iter().collect();
        let (kept, missing): (Vec<_>, _) =
            self.take_tasks(held.id).into_iter().partition(|task| arrived.contains(&task.id));
        for task in kept {
            if task.doomed {
                self.effects.orders.push((name.clone(), held.id, Order::Cancel(task.id)));
            }
            self.instances.entry(held.id).and_modify(|instance| instance.hold(task));
        }
        self.requeue(now, key, missing);
        self.settle(now, held.id);
        self.refresh(now, key);
    }

    /// Takes on an instance that the previous manager started, with the tasks it has.
    fn adopt(&mut self, now: Millis, name: &NodeName, held: HeldInstance) {
        self.add_instance(now, held.id, held.session, name, held.gpus);
        let (Some(session), Some(instance)) =
            (self.sessions.get_mut(&held.session), self.instances.get_mut(&held.id))
        else {
            return;
        };
        let place: BTreeMap<TaskId, usize> =
            held.tasks.iter().enumerate().map(|(at, task)| (*task, at)).collect();
        let reach =
            place.keys().next_back().map_or(0, |last| session.queue.partition_point(|task| task.id <= *last));
        let (mut its, others): (Vec<_>, Vec<_>) =
            session.queue.drain(..reach).partition(|task| place.contains_key(&task.id));
        session.queue = others.into_iter().chain(session.queue.drain(..)).collect::<VecDeque<_>>();
        its.sort_by_key(|task| place[&task.id]);
        its.into_iter().for_each(|task| instance.hold(task));
    }

    /// Shares are fractions of the cluster, so they all change with it.
    fn nodes_changed(&mut self, now: Millis, name: &str) {
        let present = self.nodes.values().filter(|node| node.info.state != NodeState::NotReady);
        self.capacity = present.fold(Resources::NONE, |sum, node| sum + node.info.spec.capacity);
        if self.awaited.remove(name) && self.awaited.is_empty() {
            self.resume_recovered(now);
        }
        for Rank { session, .. } in self.hungry.values().flatten().copied().collect::<Vec<_>>() {
            self.sessions.entry(session).and_modify(|session| session.fit_checked = false);
            self.refresh(now, session);
        }
        self.placement_is_due = true;
    }
}
