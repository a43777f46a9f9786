//! How the cluster is used and what it lacks, for the dashboard, the metrics and the provisioners.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::state::{Instance, Node};
use crate::*;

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
    pub held: Resources,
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
                || self.sessions.get(&instance.session).is_some_and(|session| session.needs(1))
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

    /// The caller's own tenant. The administrator also gets those that are configured or have an open session.
    pub fn tenant_uses(&self, caller: &Caller) -> Vec<TenantUse> {
        let configured =
            self.settings.tenants.keys().map(String::as_str).filter(|_| caller.is_administrator());
        let mut uses: BTreeMap<&str, TenantUse> =
            configured.chain([&*caller.tenant]).map(|name| (name, TenantUse::default())).collect();
        for (key, session) in self.sessions.iter().filter(|(_, session)| caller.sees_session(&session.info)) {
            let (tenant, running) =
                (uses.entry(&session.tenant).or_default(), self.running_tasks(*key).count() as u64);
            tenant.open_sessions += 1;
            tenant.running += running;
            tenant.pending += session.live_tasks - running;
        }
        let complete = |(name, counts): (&str, TenantUse)| {
            let (TenantPolicy { weight, quota, .. }, held) = (self.settings.policy(name), self.held_by(name));
            let share = held.dominant_share(self.capacity) as f64 / 1e9;
            TenantUse { name: (!name.is_empty()).then(|| name.into()), weight, quota, held, share, ..counts }
        };
        uses.into_iter().map(complete).collect()
    }

    /// What each of the session's working instances is on, and since when.
    pub fn current_tasks(
        &self,
        key: SessionKey,
    ) -> impl Iterator<Item = (InstanceId, NodeName, TaskId, Millis)> {
        let instances = self.sessions.get(&key).into_iter().flat_map(|session| &session.instances);
        instances.filter_map(|id| {
            let instance = &self.instances[id];
            Some((*id, instance.node.clone(), instance.tasks.front()?.id, instance.announced_at))
        })
    }

    /// Instances that sessions could use if there were room: what one needs, and how many.
    pub fn unmet_demand(&self) -> Vec<(Resources, u64)> {
        let hungry = self.hungry.values().flatten().map(|rank| &self.sessions[&rank.session]);
        let held_by_room = hungry.filter(|session| {
            session.can_grow()
                && !self.application_is_full(session)
                && self.is_within_quota(session, session.info.slot)
        });
        let (mut by_tenant, mut by_application) =
            (BTreeMap::<&str, Resources>::new(), BTreeMap::<&str, u64>::new());
        let wanted = held_by_room.map(|session| {
            let tasks = session.runnable() as u64;
            let by_work = session
                .task_nanos
                .map_or(tasks, |nanos| tasks.saturating_mul(nanos) / WORK_PER_INSTANCE_NANOS);
            let for_tasks =
                tasks.div_ceil(session.concurrency() as u64).min(by_work).saturating_sub(session.starting);
            let least = u64::from(session.info.spec.min_instances).saturating_sub(session.staying());
            let most =
                session.info.spec.max_instances.map_or(u64::MAX, u64::from).saturating_sub(session.staying());
            let (slot, application) = (session.info.slot, &session.application);
            let held = by_tenant.entry(&session.tenant).or_insert_with(|| self.held_by(&session.tenant));
            let within_quota = self
                .settings
                .policy(&session.tenant)
                .quota
                .map_or(u64::MAX, |quota| slot.count_in(quota - *held));
            let running = by_application.entry(&application.name).or_insert_with(|| {
                self.instances_by_application.get(&application.name).map_or(0, |all| all.len() as u64)
            });
            let within_limit =
                application.spec.max_instances.map_or(u64::MAX, u64::from).saturating_sub(*running);
            let count = for_tasks
                .max(least)
                .max(session.has_nothing().into())
                .min(most)
                .min(within_quota)
                .min(within_limit);
            (*held, *running) = (*held + slot.times(count), *running + count);
            (slot, count.next_multiple_of(session.gang_size()))
        });
        wanted.filter(|(_, count)| *count > 0).collect()
    }

    /// What a provisioner is doing about the lack of room. It is added to each reason for waiting.
    pub fn set_provisioning_note(&mut self, note: Option<String>) {
        self.provisioning_note = note;
    }
}
