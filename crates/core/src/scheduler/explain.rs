//! Why a session's tasks wait.

use crate::model::{NodeState, SessionNumber, split_name};
use crate::state::{Cluster, Session};

impl Cluster {
    /// One sentence on what keeps the session's queued tasks from starting; `None` if none is queued.
    pub fn why_waiting(&self, number: SessionNumber) -> Option<String> {
        let session = self
            .sessions
            .get(&number)
            .filter(|session| !session.queue.is_empty())?;
        let application = &session.application;
        let at_limit = session
            .info
            .spec
            .max_instances
            .filter(|max| session.instances.len() >= *max as usize);
        let reason = if session.awaiting_workers {
            let names: Vec<&str> = self.awaited.iter().map(|name| &**name).collect();
            format!(
                "the manager restarted and waits for these nodes to reattach: {}",
                names.join(", ")
            )
        } else if session.info.suspension.is_some() {
            "the session is suspended; `flmctl resume` lets it go on".into()
        } else if self.ready_nodes().next().is_none() && !(session.is_lease() && at_limit.is_some()) {
            match self
                .nodes
                .iter()
                .find(|(_, node)| node.info.state == NodeState::Ready)
            {
                Some((name, _)) => {
                    format!("node <{name}> is draining; `flame drain {name} --undo` puts it back")
                }
                None => "no worker is attached; start one with `flame worker`".into(),
            }
        } else if let Some(misfit) = self.misfit(session) {
            misfit
        } else if session.backing_off {
            format!(
                "{} instances in a row failed to start; it will try again shortly",
                session.bind_failures
            )
        } else if session.starting > 0 {
            "an instance is starting".into()
        } else if session.idle.is_empty()
            && let Some(max) = at_limit
        {
            format!("the session's limit of {max} instances is reached, and none is free")
        } else if self.application_is_full(session) && session.idle.is_empty() {
            format!("application <{}> has reached its max_instances", application.name)
        } else if !self.is_within_quota(session, session.step_resources()) {
            format!(
                "tenant <{}> holds {}, and its quota allows no more",
                session.tenant,
                self.allocated_to(&session.tenant)
            )
        } else if session.is_gang() {
            format!(
                "there is no room for {} instances of {} at once",
                session.step(),
                session.info.slot
            )
        } else if session.idle.is_empty()
            && !session.is_lease()
            && self
                .ready_nodes()
                .all(|(_, it)| it.used.instances >= self.limit_of(it).instances)
        {
            "every node has as many instances as cluster.limits.max_executors allows".into()
        } else {
            format!(
                "no node has {} free; other tasks hold the cluster",
                session.info.slot
            )
        };
        Some(match &self.provisioning_note {
            Some(note) => format!("{reason}; {note}"),
            None => reason,
        })
    }

    /// Says so if there are nodes and the session's slot is too large for each of them.
    pub(crate) fn misfit(&self, session: &Session) -> Option<String> {
        let slot = session.info.slot;
        let nodes = || {
            self.nodes
                .values()
                .filter(|node| node.info.state != NodeState::NotReady)
                .map(|it| &it.info.spec)
        };
        let id = split_name(&session.info.id).1;
        let gang = session.gang_size();
        if self
            .settings
            .policy(&session.tenant)
            .quota
            .is_some_and(|quota| !slot.times(gang).fits_in(quota))
        {
            return Some(format!(
                "session <{id}> cannot be placed: it needs {}, which is over the quota of tenant <{}>",
                slot.times(gang),
                session.tenant
            ));
        }
        let mut slots = 0u64;
        for node in nodes() {
            slots = slots.saturating_add(slot.count_in(node.capacity));
            if slots >= gang {
                return None;
            }
        }
        if slots > 0 {
            return Some(format!(
                "session <{id}> cannot be placed: its gang needs {gang} instances of {slot}, and the \
                 cluster fits {slots}; lower batch_size, or add a node"
            ));
        }
        let largest = nodes().min_by_key(|node| (slot - node.capacity).dominant_share(slot))?;
        Some(format!(
            "session <{id}> cannot be placed: each instance needs {slot}, and the largest node, <{}>, has \
             {}; ask for less, or add a larger node",
            largest.name, largest.capacity
        ))
    }
}
