//! How the cluster is used and what it lacks, for the dashboard, the metrics and the provisioners.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::model::{
    Caller, InstanceId, InstanceState, Millis, NodeName, NodeState, Resources, SessionNumber, TaskId,
    TenantPolicy,
};
use crate::state::{Cluster, Instance, Node, Session};

/// A further instance is worth asking for only if this much work waits for it.
const WORK_PER_INSTANCE_NANOS: u64 = 1_000_000_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct NodeUse {
    pub name: String,
    pub state: NodeState,
    pub draining: bool,
    pub capacity: Resources,
    pub used: Resources,
    pub instances: usize,
    #[serde(skip)]
    pub is_needed: bool,
    /// When a session that has an instance here last had a task.
    #[serde(skip)]
    pub last_task_at: Option<Millis>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct TenantUse {
    /// `None` for the administrator.
    pub name: Option<String>,
    pub weight: u32,
    pub quota: Option<Resources>,
    #[serde(rename = "held")]
    pub allocated: Resources,
    /// Its dominant share, from 0 to 1.
    pub share: f64,
    pub open_sessions: u64,
    pub pending: u64,
    pub running: u64,
}

impl Cluster {
    /// Whether it runs a task, or holds a lease or another instance that its session must keep.
    pub fn is_node_needed(&self, name: &str) -> bool {
        let is_needed = |instance: &Instance| {
            !instance.tasks.is_empty()
                || instance.state == InstanceState::Binding
                || self
                    .sessions
                    .get(&instance.session)
                    .is_some_and(|session| session.needs(1))
        };
        self.nodes
            .get(name)
            .is_some_and(|node| node.instances.iter().map(|id| &self.instances[id]).any(is_needed))
    }

    pub fn node_uses(&self) -> Vec<NodeUse> {
        let describe = |node: &Node| {
            let instances = || node.instances.iter().map(|id| &self.instances[id]);
            NodeUse {
                name: node.info.spec.name.clone(),
                state: node.info.state,
                draining: node.info.draining,
                capacity: node.info.spec.capacity,
                used: node.used.resources,
                instances: node.instances.len(),
                is_needed: self.is_node_needed(&node.info.spec.name),
                last_task_at: instances()
                    .filter_map(|it| self.sessions.get(&it.session)?.info.last_task_at)
                    .max(),
            }
        };
        self.nodes.values().map(describe).collect()
    }

    /// The caller's own tenant. The administrator also gets those that are configured or have an open
    /// session.
    pub fn tenant_uses(&self, caller: &Caller) -> Vec<TenantUse> {
        let mut uses = BTreeMap::from([(&*caller.tenant, TenantUse::default())]);
        if caller.is_administrator() {
            for name in self.settings.tenants.keys() {
                uses.insert(name, TenantUse::default());
            }
        }
        for (number, session) in self
            .sessions
            .iter()
            .filter(|(_, session)| caller.sees_session(&session.info))
        {
            let tenant = uses.entry(&session.tenant).or_default();
            let running = self.running_tasks(*number).count() as u64;
            tenant.open_sessions += 1;
            tenant.running += running;
            tenant.pending += session.live_tasks - running;
        }
        let complete = |(name, counts): (&str, TenantUse)| {
            let TenantPolicy { weight, quota, .. } = self.settings.policy(name);
            let allocated = self.allocated_to(name);
            let share = allocated.dominant_share(self.capacity) as f64 / 1e9;
            TenantUse {
                name: (!name.is_empty()).then(|| name.into()),
                weight,
                quota,
                allocated,
                share,
                ..counts
            }
        };
        uses.into_iter().map(complete).collect()
    }

    /// What each of the session's working instances is on, and since when.
    pub fn current_tasks(
        &self,
        number: SessionNumber,
    ) -> impl Iterator<Item = (InstanceId, NodeName, TaskId, Millis)> {
        let instances = self
            .sessions
            .get(&number)
            .into_iter()
            .flat_map(|session| &session.instances);
        instances.filter_map(|id| {
            let instance = &self.instances[id];
            Some((
                *id,
                instance.node.clone(),
                instance.tasks.front()?.id,
                instance.announced_at,
            ))
        })
    }

    /// Instances that sessions could use if there were room: what one needs, and how many.
    pub fn unmet_demand(&self) -> Vec<(Resources, u64)> {
        // What each tenant and application would have, with the demand counted so far.
        let mut by_tenant = BTreeMap::<&str, Resources>::new();
        let mut by_application = BTreeMap::<&str, u64>::new();
        let mut demand = Vec::new();
        for rank in self.demand.values().flatten() {
            let session = &self.sessions[&rank.session];
            let slot = session.info.slot;
            let lacks_only_room = session.can_grow()
                && !self.application_is_full(session)
                && self.is_within_quota(session, slot);
            if !lacks_only_room {
                continue;
            }
            let allocated = by_tenant
                .entry(&session.tenant)
                .or_insert_with(|| self.allocated_to(&session.tenant));
            let quota = self.settings.policy(&session.tenant).quota;
            let within_quota = quota.map_or(u64::MAX, |quota| slot.count_in(quota - *allocated));

            let application = &session.application;
            let running = by_application.entry(&application.name).or_insert_with(|| {
                self.instances_by_application
                    .get(&application.name)
                    .map_or(0, |all| all.len() as u64)
            });
            let limit = application.spec.max_instances.map_or(u64::MAX, u64::from);

            let count = instances_wanted(session)
                .min(within_quota)
                .min(limit.saturating_sub(*running));
            *allocated += slot.times(count);
            *running += count;
            if count > 0 {
                demand.push((slot, count.next_multiple_of(session.gang_size())));
            }
        }
        demand
    }

    /// What a provisioner is doing about the lack of room. It is added to each reason for waiting.
    pub fn set_provisioning_note(&mut self, note: Option<String>) {
        self.provisioning_note = note;
    }
}

/// How many more instances the session's own tasks and limits call for.
fn instances_wanted(session: &Session) -> u64 {
    let tasks = session.runnable() as u64;
    let by_work = match session.task_nanos {
        Some(nanos) => tasks.saturating_mul(nanos) / WORK_PER_INSTANCE_NANOS,
        None => tasks,
    };
    let by_count = tasks.div_ceil(session.concurrency() as u64);
    let for_tasks = by_count.min(by_work).saturating_sub(session.starting);
    let spec = &session.info.spec;
    let least = u64::from(spec.min_instances).saturating_sub(session.staying());
    let most = spec
        .max_instances
        .map_or(u64::MAX, u64::from)
        .saturating_sub(session.staying());
    let first = u64::from(session.has_nothing());
    for_tasks.max(least).max(first).min(most)
}
