//! Starting from what the store remembers.

use std::sync::Arc;

use crate::state::{Session, Task};
use crate::timers::Timer;
use crate::*;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecoveredTask {
    pub id: TaskId,
    pub input: Payload,
    pub failed_attempts: u32,
    pub was_running: bool,
    pub affinity: Option<Affinity>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RecoveredSession {
    /// With the counts of its finished tasks.
    pub info: SessionInfo,
    /// In id order.
    pub unfinished: Vec<RecoveredTask>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    pub applications: Vec<Application>,
    pub sessions: Vec<RecoveredSession>,
    /// The nodes that were attached.
    pub nodes: Vec<NodeRecord>,
    pub keys: Vec<ApiKey>,
}

impl Cluster {
    /// Recovered tasks wait until every node is back or given up on, so that none runs twice.
    pub fn recover(now: Millis, settings: Settings, snapshot: Snapshot) -> Self {
        let mut cluster = Self::new(settings);
        cluster.api_keys = snapshot.keys.into_iter().map(|key| (key.digest.clone(), key)).collect();
        for application in snapshot.applications {
            cluster.last_number = cluster.last_number.max(application.revision);
            let owner = application.owner.clone();
            cluster.index_application(Arc::new(application));
            owner.inspect(|owner| cluster.owner_disconnected(now, owner));
        }
        for RecoveredSession { mut info, unfinished } in snapshot.sessions {
            cluster.last_number = cluster.last_number.max(info.key.0);
            let application = cluster.registration(&info.spec.application).map(|it| it.application.clone());
            match application {
                Ok(application) if info.ended.is_none() => {
                    // The operator may have tightened the policy, which holds for every instance from now on.
                    let policy = cluster.settings.policy(split_name(&info.id).0);
                    info.spec.network &= policy.network;
                    if info.spec.isolation < policy.isolation {
                        info.spec.isolation = policy.isolation;
                        info.slot = cluster.slot_for(Some(info.slot), policy.isolation);
                    }
                    let mut session = Session::new(info, application);
                    for RecoveredTask { id, input, failed_attempts, was_running, affinity } in unfinished {
                        affinity.into_iter().for_each(|keys| session.remember_affinity(id, keys));
                        session.enqueue(Task {
                            failed_attempts,
                            is_noted: was_running,
                            ..Task::new(id, input)
                        });
                    }
                    session.next_task = session.info.counts.total() + session.live_tasks + 1;
                    session.written_below = session.next_task;
                    session.awaiting_workers = true;
                    cluster.index_session(session);
                }
                _ => cluster.index_closed_session(&info),
            }
        }
        for NodeRecord { spec, joined, draining } in snapshot.nodes {
            cluster.last_number = cluster.last_number.max(joined);
            let name: NodeName = spec.name.as_str().into();
            cluster.timers.set(Timer::NodeGrace(name.clone()), now + cluster.settings.node_grace);
            cluster.awaited.insert(name);
            cluster.put_node(NodeInfo { spec, state: NodeState::Unknown, last_seen: now, draining }, joined);
        }
        if cluster.awaited.is_empty() {
            cluster.resume_recovered(now);
        }
        cluster
    }

    pub(crate) fn resume_recovered(&mut self, now: Millis) {
        for key in self.open_sessions().collect::<Vec<_>>() {
            let Some(session) = self.sessions.get_mut(&key).filter(|session| session.awaiting_workers) else {
                continue;
            };
            session.awaiting_workers = false;
            self.effects.notices.push(Notice::Resumed(key));
            if session.info.spec.is_lease() && session.instances.is_empty() {
                self.end_session(now, key, EndReason::Lost("its process did not survive a restart".into()));
            } else {
                // No worker came back with these.
                let (interrupted, waiting): (Vec<_>, Vec<_>) =
                    session.queue.drain(..).partition(|task| task.is_noted);
                session.queue = waiting.into();
                self.attempts_lost(
                    now,
                    key,
                    interrupted,
                    "its worker did not outlast a restart of the manager",
                );
            }
            self.refresh(now, key);
        }
    }
}
