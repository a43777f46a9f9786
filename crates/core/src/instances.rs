//! An instance's life: started, reporting, idle, stopped and gone.

use crate::schedule::Claim;
use crate::state::{Instance, Task};
use crate::timers::Timer;
use crate::*;

/// Reruns that a task gets for lost nodes, on top of its session's `retries`.
const NODE_LOSS_RERUNS: u32 = 3;
const FIRST_BACKOFF: Millis = 100;
pub(crate) const LONGEST_BACKOFF: Millis = 10_000;

/// Why an instance's process is gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Exit {
    /// It was told to stop, or its worker shut down.
    Stopped,
    /// It never became ready. The code names the stage: 10 install, 11 spawn, 12 enter.
    BindFailed {
        code: i32,
        detail: String,
    },
    Died(String),
}

/// All that has happened to one instance since its last report.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InstanceReport {
    pub ready: bool,
    pub outcomes: Vec<Run<Outcome>>,
    /// The running time of those tasks, together.
    pub busy_nanos: u64,
    /// Some of them were sent before, and never acknowledged.
    pub resent: bool,
    /// Recalls made in the instance's life. When it rises, every task that is not in `kept` comes back.
    pub recalls: u64,
    pub kept: Vec<TaskId>,
    pub waiting: bool,
    pub stalled: bool,
    pub exit: Option<Exit>,
    /// All the affinity keys that it holds, if they have changed.
    pub affinity: Option<Vec<bytes::Bytes>>,
}

impl Cluster {
    /// Reports about instances that the node does not have are ignored.
    pub fn report(&mut self, now: Millis, node: &str, id: InstanceId, report: InstanceReport) {
        let Some(instance) = self.instances.get_mut(&id).filter(|instance| &*instance.node == node) else {
            return;
        };
        let key = instance.session;
        self.placement_is_due |= instance.waiting != report.waiting;
        (instance.waiting, instance.stalled) = (report.waiting, report.stalled);

        if let Some(keys) = report.affinity {
            instance.keys = keys.into_iter().collect();
        }
        let mut ended = Vec::with_capacity(report.outcomes.iter().map(|run| run.items.len()).sum());
        for (task, outcome) in report.outcomes.into_iter().flat_map(Run::into_tasks) {
            ended.extend(instance.take(task).map(|task| (task, outcome)));
        }
        let mut returned = Vec::new();
        if std::mem::replace(&mut instance.recalls, report.recalls) < report.recalls {
            returned = instance.keep_only(&report.kept);
        }

        if let Some(session) = self.sessions.get_mut(&key) {
            if report.ready && instance.state == InstanceState::Binding {
                instance.state = InstanceState::Bound;
                instance.turn_began = now;
                // Only now can it be asked to give way.
                self.placement_is_due = true;
                session.starting -= 1;
                session.gave_up = None;
            }
            if report.stalled {
                let running = instance.tasks.iter_mut().take(session.concurrency());
                self.effects
                    .records
                    .extend(running.filter(|task| !task.is_noted).map(|task| task.note(key, true)));
            }
            if !ended.is_empty() {
                instance.has_served = true;
                session.bind_failures = 0;
                let mean = report.busy_nanos / ended.len() as u64;
                session.task_nanos = Some(session.task_nanos.map_or(mean, |before| before.midpoint(mean)));
            }
            let retries = session.info.spec.retries;
            if retries > 0 {
                // A resent failure may have been counted already, and a spare attempt is better than a lost one.
                let retried = ended.extract_if(.., |(task, outcome)| {
                    outcome.status.state() == TaskState::Failed
                        && (report.resent || self.may_try_again(key, task, retries))
                });
                returned.extend(retried.map(|(task, _)| task));
            }
        }
        self.finish(now, key, ended);
        self.requeue(now, key, returned);
        match report.exit {
            Some(exit) => self.instance_exited(now, id, exit),
            None => self.carry_on(now, id),
        }
        self.refresh(now, key);
    }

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
    pub fn session_of(&self, node: &str, id: InstanceId) -> Option<SessionKey> {
        let instance = self.instances.get(&id).filter(|instance| &*instance.node == node)?;
        Some(instance.session)
    }

    pub(crate) fn start_instance(&mut self, now: Millis, key: SessionKey, name: &NodeName) {
        let id = InstanceId(self.fresh_number(now));
        let (Some(session), Some(node)) = (self.sessions.get(&key), self.nodes.get(name)) else { return };
        let in_use = |gpu: &u32| node.instances.iter().any(|other| self.instances[other].gpus.contains(gpu));
        let gpus: Vec<u32> = (0..).filter(|gpu| !in_use(gpu)).take(session.info.slot.gpu as usize).collect();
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
            session.held += instance.reserved.resources;
        }
        if let Some(node) = self.nodes.get_mut(&instance.node) {
            node.instances.insert(id);
            node.used += instance.reserved;
        }
        let usage = self.usage.entry(instance.tenant.clone()).or_default();
        usage.instances.insert(id);
        usage.held += instance.reserved.resources;
        self.instances_by_application.entry(instance.application.clone()).or_default().insert(id);
        self.instances.insert(id, instance);
    }

    /// Gives an instance that still has its resources more work, or lets it rest.
    pub(crate) fn carry_on(&mut self, now: Millis, id: InstanceId) {
        let Some(instance) = self.instances.get(&id) else { return };
        let has_turn =
            !instance.tasks.is_empty() || instance.holding() == instance.reserved + instance.borrowed;
        let may_stay = !self.nodes[&instance.node].info.draining
            || self.sessions.get(&instance.session).is_some_and(|session| session.info.spec.is_lease());
        if has_turn && may_stay && self.is_reachable(id) {
            self.feed(id);
        }
        self.settle(now, id);
    }

    /// Brings the indexes, the borrowed CPU and the release timer in line with the instance's tasks.
    pub(crate) fn settle(&mut self, now: Millis, id: InstanceId) {
        let reachable = self.is_reachable(id);
        let Some(instance) = self.instances.get_mut(&id).filter(|it| it.state == InstanceState::Bound) else {
            return;
        };
        let Some(session) = self.sessions.get_mut(&instance.session) else { return };
        let working = !instance.tasks.is_empty();
        if session.info.suspension.is_some()
            || (self.nodes[&instance.node].info.draining && !session.info.spec.is_lease())
        {
            if !working {
                return self.stop_instance(id);
            }
            self.effects.orders.extend(
                instance.give_way(session.concurrency()).map(|order| (instance.node.clone(), id, order)),
            );
        }
        if !working {
            (instance.yielding, instance.reprieves) = (false, 0);
        }
        if reachable && working && session.room_on(instance) > 0 {
            session.roomy.insert(id);
        } else {
            session.roomy.remove(&id);
        }
        if working || !reachable {
            if session.idle.remove(&id) {
                self.timers.clear(&Timer::Release(id));
            }
        } else if session.idle.insert(id) {
            let seconds = session.application.spec.delay_release.unwrap_or(0).clamp(0, i64::from(u32::MAX));
            // An instance that only gave way is not done: its session still has work.
            let delay = (seconds as u64 * 1000).max(if session.queue.is_empty() { 0 } else { 1000 });
            self.timers.set(Timer::Release(id), now + delay);
            self.placement_is_due = true;
        }
        if let Some(task) = instance.tasks.front().filter(|task| task.id != instance.announced) {
            (instance.announced, instance.announced_at) = (task.id, now);
            self.effects.notices.push(Notice::Running { session: instance.session, task: task.id });
        }
        let borrowing = working && !instance.waiting;
        self.set_borrowing(id, borrowing);
    }

    pub(crate) fn release_if_spare(&mut self, now: Millis, id: InstanceId) {
        let session = self.instances.get(&id).and_then(|instance| self.sessions.get(&instance.session));
        // A gang stays whole while any of it works.
        if session.is_some_and(|it| it.idle.contains(&id) && it.gang_size() > 1 && it.live_tasks > 0) {
            return self.timers.set(Timer::Release(id), now + 1000);
        }
        if let Some(key) = session.filter(|it| it.idle.contains(&id) && !it.needs(1)).map(|it| it.info.key) {
            self.stop_instance(id);
            self.refresh(now, key);
        }
    }

    /// It keeps what it holds until its worker says that the process is gone.
    pub(crate) fn stop_instance(&mut self, id: InstanceId) {
        let Some(instance) = self.instances.get_mut(&id).filter(|it| it.state != InstanceState::Unbinding)
        else {
            return;
        };
        if let Some(session) = self.sessions.get_mut(&instance.session) {
            session.starting -= u64::from(instance.state == InstanceState::Binding);
            session.stopping += 1;
            session.idle.remove(&id);
            session.roomy.remove(&id);
        }
        instance.state = InstanceState::Unbinding;
        self.timers.clear(&Timer::Release(id));
        self.effects.orders.push((instance.node.clone(), id, Order::Stop));
    }

    /// The instance vanished with its node, so nobody knows how far its tasks had come.
    pub(crate) fn instance_lost(&mut self, now: Millis, id: InstanceId, cause: &str) {
        let Some(instance) = self.instances.get(&id) else { return };
        let (key, may_have_state) =
            (instance.session, instance.state != InstanceState::Binding || instance.has_served);
        let mut tasks = self.take_tasks(id);
        self.remove_instance(id);
        let Some(session) = self.sessions.get(&key) else { return };
        if session.info.spec.is_lease() && may_have_state {
            self.requeue(now, key, tasks);
            self.end_session(now, key, EndReason::Lost(cause.into()));
            return;
        }
        let ahead = tasks.split_off(tasks.len().min(session.concurrency()));
        self.attempts_lost(now, key, tasks, cause);
        self.requeue(now, key, ahead);
        self.refresh(now, key);
    }

    /// These tasks were running on a node that is gone. Each runs again, if it has an attempt left.
    pub(crate) fn attempts_lost(&mut self, now: Millis, key: SessionKey, mut tasks: Vec<Task>, cause: &str) {
        let allowed = self.sessions[&key].info.spec.retries.saturating_add(NODE_LOSS_RERUNS);
        let spent: Vec<_> =
            tasks.extract_if(.., |task| !task.doomed && !self.may_try_again(key, task, allowed)).collect();
        let outcome =
            Outcome::failure(Status::Lost, format!("{cause}, and the task has had all its attempts"));
        self.finish(now, key, spent.into_iter().map(|task| (task, outcome.clone())));
        self.requeue(now, key, tasks);
    }

    fn instance_exited(&mut self, now: Millis, id: InstanceId, exit: Exit) {
        let unstarted = self.take_tasks(id);
        let Some(instance) = self.remove_instance(id) else { return };
        let key = instance.session;
        self.requeue(now, key, unstarted);
        let Some(session) = self.sessions.get(&key).filter(|_| instance.state != InstanceState::Unbinding)
        else {
            return;
        };
        let is_lease = session.info.spec.is_lease();
        let who = format!("Executor <{id}> on node <{}>", instance.node);
        let (failed_to_start, cause) = match exit {
            Exit::Stopped => (false, format!("the worker on node <{}> shut down", instance.node)),
            Exit::BindFailed { code, detail } => {
                let message = format!("{who} failed to bind session with return_code <{code}>: {detail}");
                self.add_event(now, key, Event::BIND_FAILED, message);
                (true, detail)
            }
            Exit::Died(cause) => {
                self.add_event(now, key, Event::INSTANCE_DIED, format!("{who} died: {cause}"));
                (!instance.has_served, cause)
            }
        };
        if is_lease {
            self.end_session(now, key, EndReason::Lost(cause));
        } else if failed_to_start {
            self.back_off(now, key, id, &cause);
        }
    }

    /// Instances that were started together count as one attempt.
    fn back_off(&mut self, now: Millis, key: SessionKey, id: InstanceId, cause: &str) {
        let limit = self.settings.bind_attempts;
        let Some(session) = self.sessions.get_mut(&key).filter(|session| id > session.last_failure.0) else {
            return;
        };
        session.last_failure = (InstanceId(self.last_number), now);
        session.bind_failures += 1;
        let failures = session.bind_failures;
        if failures < limit {
            session.backing_off = true;
            let pause = (FIRST_BACKOFF << (failures - 1).min(16)).min(LONGEST_BACKOFF);
            return self.timers.set(Timer::Backoff(key), now + pause);
        }
        let message =
            format!("Session retry limit reached after {failures}/{limit} failed attempts: {cause}");
        session.gave_up = Some(message.as_str().into());
        if failures == limit.max(1) {
            self.add_event(now, key, Event::GAVE_UP, message);
        }
    }

    fn remove_instance(&mut self, id: InstanceId) -> Option<Instance> {
        self.set_borrowing(id, false);
        let instance = self.instances.remove(&id)?;
        if let Some(session) = self.sessions.get_mut(&instance.session) {
            session.starting -= u64::from(instance.state == InstanceState::Binding);
            session.stopping -= u64::from(instance.state == InstanceState::Unbinding);
            session.held -= instance.reserved.resources;
            for index in [&mut session.instances, &mut session.idle, &mut session.roomy] {
                index.remove(&id);
            }
        }
        if let Some(node) = self.nodes.get_mut(&instance.node) {
            node.instances.remove(&id);
            node.used = node.used - instance.reserved;
        }
        if let Some(usage) = self.usage.get_mut(&instance.tenant) {
            usage.held -= instance.reserved.resources;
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
        let Some(instance) = self.instances.get_mut(&id).filter(|it| it.borrowing != borrowing) else {
            return;
        };
        instance.borrowing = borrowing;
        let (taken, given) =
            if borrowing { (instance.borrowed, Claim::NONE) } else { (Claim::NONE, instance.borrowed) };
        if let Some(node) = self.nodes.get_mut(&instance.node) {
            node.used = node.used + taken - given;
        }
        if let Some(usage) = self.usage.get_mut(&instance.tenant) {
            usage.held = usage.held + taken.resources - given.resources;
            usage.working = if borrowing { usage.working + 1 } else { usage.working - 1 };
        }
        if let Some(session) = self.sessions.get_mut(&instance.session) {
            session.held = session.held + taken.resources - given.resources;
        }
        self.placement_is_due = true;
    }

    fn is_reachable(&self, id: InstanceId) -> bool {
        let node = self.instances.get(&id).and_then(|instance| self.nodes.get(&instance.node));
        node.is_some_and(|node| node.info.state == NodeState::Ready)
    }
}
