//! Workers attaching, dropping out and coming back.

use std::collections::{BTreeMap, VecDeque};

use crate::schedule::{Claim, Rank};
use crate::state::{Instance, Node};
use crate::timers::Timer;
use crate::*;

const LOST_NODES_LISTED: Millis = 3_600_000;

/// An instance that a worker has when it attaches.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeldInstance {
    pub id: InstanceId,
    pub session: SessionKey,
    pub gpus: Vec<u32>,
    /// Tasks that it runs or holds, and those whose outcome the worker has yet to see acknowledged.
    pub tasks: Vec<TaskId>,
    pub recalls: u64,
    /// What its session reserves for it. `None` once its process is gone.
    pub reserved: Option<Resources>,
    pub session_id: String,
}

impl Cluster {
    /// Squares the core's view of a node with the worker's own. A report on each instance follows.
    pub fn node_attached(&mut self, now: Millis, spec: NodeSpec, held: Vec<HeldInstance>) {
        let name: NodeName = spec.name.as_str().into();
        // Orders not yet sent were meant for its last connection. What follows makes up for them, as for any that were lost.
        self.effects.orders.retain(|(node, ..)| *node != name);
        self.timers.clear(&Timer::NodeGrace(name.clone()));
        self.timers.clear(&Timer::ForgetNode(name.clone()));
        let expected = self.nodes.get(&name).filter(|node| node.info.state != NodeState::NotReady);
        let draining = expected.is_some_and(|node| node.info.draining);
        let joined = expected.map(|node| node.joined).unwrap_or_else(|| self.fresh_number(now));
        self.effects.records.push(Record::Node(NodeRecord { spec: spec.clone(), joined, draining }));
        let known = self
            .put_node(NodeInfo { spec, state: NodeState::Ready, last_seen: now, draining }, joined)
            .instances
            .clone();
        let mut held: BTreeMap<_, _> = held.into_iter().map(|instance| (instance.id, instance)).collect();
        for id in known {
            match held.remove(&id) {
                Some(instance) => self.reconcile(now, &name, instance),
                None => self.instance_lost(now, id, &format!("the worker on node <{name}> restarted")),
            }
        }
        for (id, held) in held {
            let session = self.sessions.get(&held.session).filter(|it| {
                it.awaiting_workers && id.0 > joined && held.tasks.iter().all(|task| *task < it.next_task)
            });
            match session.map(|session| Instance::new(now, session, &name, Vec::new())) {
                _ if self.instances.contains_key(&id) => {}
                Some(instance) => self.adopt(instance, held),
                // Its session is closed, it was given up on, or it ran a task that a power cut erased.
                None => {
                    let reserved = Claim { resources: held.reserved.unwrap_or_default(), places: 0 };
                    let (node, session_id, gpus) = (name.clone(), held.session_id, held.gpus);
                    self.add_instance(
                        id,
                        Instance { node, session_id, gpus, reserved, ..Default::default() },
                    );
                    self.stop_instance(id);
                }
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

    /// A draining node gets no new work. Its running tasks and its leases go on to their end.
    pub fn set_draining(&mut self, now: Millis, name: &str, draining: bool) -> Result<()> {
        let Some(node) = self.nodes.get_mut(name).filter(|node| node.info.state != NodeState::NotReady)
        else {
            return Err(ErrorCode::NotFound
                .error(format!("node <{name:.300}> not found; `flmctl list -n` shows the nodes")));
        };
        node.info.draining = draining;
        self.effects.records.push(Record::Node(NodeRecord {
            spec: node.info.spec.clone(),
            joined: node.joined,
            draining,
        }));
        for id in node.instances.clone() {
            self.settle(now, id);
            self.refresh(now, self.instances[&id].session);
        }
        self.placement_is_due = true;
        Ok(())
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
        self.timers.set(Timer::ForgetNode(name.into()), now + LOST_NODES_LISTED);
        self.effects.records.push(Record::NodeRemoved(name.into()));
        for id in node.instances.clone() {
            self.instance_lost(now, id, &format!("node <{name}> was lost"));
        }
        self.nodes_changed(now, name);
    }

    pub(crate) fn put_node(&mut self, info: NodeInfo, joined: u64) -> &mut Node {
        let node = self.nodes.entry(info.spec.name.as_str().into());
        node.and_modify(|node| (node.info, node.joined) = (info.clone(), joined)).or_insert_with(|| Node {
            info,
            joined,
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
        let missing = instance.keep_only(&held.tasks);
        let doomed = instance.tasks.iter().filter(|task| task.doomed);
        self.effects.orders.extend(doomed.map(|task| (name.clone(), held.id, Order::Cancel(task.id))));
        self.requeue(now, key, missing);
        self.settle(now, held.id);
        self.refresh(now, key);
    }

    /// Takes on an instance that the previous manager started, with the tasks it has.
    fn adopt(&mut self, mut instance: Instance, held: HeldInstance) {
        let Some(session) = self.sessions.get_mut(&held.session) else { return };
        (instance.gpus, instance.recalls, instance.has_served) = (held.gpus, held.recalls, true);
        // It is here only for its last results, and its resources may have gone to another.
        if held.reserved.is_none() {
            instance.reserved = Claim::NONE;
        }
        let place: BTreeMap<TaskId, usize> =
            held.tasks.iter().enumerate().map(|(at, task)| (*task, at)).collect();
        let reach =
            place.keys().next_back().map_or(0, |last| session.queue.partition_point(|task| task.id <= *last));
        let (mut its, others): (Vec<_>, Vec<_>) =
            session.queue.drain(..reach).partition(|task| place.contains_key(&task.id));
        session.queue = others.into_iter().chain(session.queue.drain(..)).collect::<VecDeque<_>>();
        its.sort_by_key(|task| place[&task.id]);
        its.into_iter().for_each(|task| instance.hold(task));
        self.add_instance(held.id, instance);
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
