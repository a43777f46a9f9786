//! Starting from what the store remembers.

use std::sync::Arc;

use crate::model::{
    EndReason, Millis, NodeInfo, NodeName, NodeRecord, NodeState, Notice, RecoveredSession, Settings,
    Snapshot, split_name,
};
use crate::state::{Cluster, Session, Task, Timer};

impl Cluster {
    /// Recovered tasks wait until every node is back or given up on, so that none runs twice.
    pub fn recover(now: Millis, settings: Settings, snapshot: Snapshot) -> Self {
        let mut cluster = Self::new(settings);
        cluster.api_keys = snapshot
            .api_keys
            .into_iter()
            .map(|it| (it.digest.clone(), it))
            .collect();
        for application in snapshot.applications {
            cluster.last_number = cluster.last_number.max(application.revision);
            let owner = application.owner.clone();
            cluster.index_application(Arc::new(application));
            if let Some(owner) = owner {
                cluster.owner_disconnected(now, &owner);
            }
        }
        for session in snapshot.sessions {
            cluster.recover_session(session);
        }
        for NodeRecord {
            spec,
            joined,
            draining,
        } in snapshot.nodes
        {
            cluster.last_number = cluster.last_number.max(joined);
            let name: NodeName = spec.name.as_str().into();
            cluster
                .timers
                .set(Timer::NodeGrace(name.clone()), now + cluster.settings.node_grace);
            cluster.awaited.insert(name);
            cluster.put_node(
                NodeInfo {
                    spec,
                    state: NodeState::Unknown,
                    last_seen: now,
                    draining,
                },
                joined,
            );
        }
        if cluster.awaited.is_empty() {
            cluster.resume_recovered(now);
        }
        cluster
    }

    fn recover_session(&mut self, RecoveredSession { mut info, unfinished }: RecoveredSession) {
        self.last_number = self.last_number.max(info.number.0);
        let application = match self.applications.get(&info.spec.application) {
            Some(registration) if info.ended.is_none() => registration.application.clone(),
            _ => return self.index_closed_session(&info),
        };
        // The operator may have tightened the policy, which holds for every instance from now on.
        let policy = self.settings.policy(split_name(&info.id).0);
        info.spec.network &= policy.network;
        if info.spec.isolation < policy.isolation {
            info.spec.isolation = policy.isolation;
            info.slot = self.slot_for(Some(info.slot), policy.isolation);
        }
        let mut session = Session::new(info, application);
        for recovered in unfinished {
            if let Some(keys) = recovered.affinity {
                session.remember_affinity(recovered.id, keys);
            }
            session.enqueue(Task {
                failed_attempts: recovered.failed_attempts,
                is_recorded_running: recovered.was_running,
                ..Task::new(recovered.id, recovered.input)
            });
        }
        session.next_task = session.info.counts.total() + session.live_tasks + 1;
        session.written_below = session.next_task;
        session.awaiting_workers = true;
        self.index_session(session);
    }

    pub(crate) fn resume_recovered(&mut self, now: Millis) {
        for number in self.open_sessions().collect::<Vec<_>>() {
            // Expected: it was opened after the restart, or has just ended with its parent.
            let Some(session) = self
                .sessions
                .get_mut(&number)
                .filter(|session| session.awaiting_workers)
            else {
                continue;
            };
            session.awaiting_workers = false;
            self.effects.notices.push(Notice::Resumed(number));
            if session.is_lease() && session.instances.is_empty() {
                self.end_session(
                    now,
                    number,
                    EndReason::Lost("its process did not survive a restart".into()),
                );
            } else {
                // No worker came back with these.
                let (interrupted, waiting): (Vec<_>, Vec<_>) =
                    session.queue.drain(..).partition(|task| task.is_recorded_running);
                session.queue = waiting.into();
                self.attempts_lost(
                    now,
                    number,
                    interrupted,
                    "its worker did not outlast a restart of the manager",
                );
            }
            self.refresh(now, number);
        }
    }
}
