//! What must hold between events. Tests check it after each one.

use std::collections::BTreeSet;

use crate::model::{InstanceState, Resources, payload_size};
use crate::scheduler::NESTING_ALLOWANCE;
use crate::state::{Allocation, Cluster, Instance, Session};

impl Cluster {
    /// Panics if any index or total disagrees with the things it counts. It visits everything.
    #[doc(hidden)]
    pub fn check_invariants(&self) {
        for (name, node) in &self.nodes {
            let here: Vec<&Instance> = self.instances.values().filter(|it| it.node == *name).collect();
            assert_eq!(here.len(), node.instances.len(), "instances on {name}");
            assert_eq!(
                here.iter()
                    .fold(Allocation::NONE, |sum, it| sum + it.allocation()),
                node.used,
                "use of {name}"
            );
            let reserved = here.iter().fold(Allocation::NONE, |sum, it| sum + it.reserved);
            let limit = Allocation {
                resources: node.info.spec.capacity,
                instances: self.settings.max_instances_per_node * NESTING_ALLOWANCE,
            };
            assert!(reserved.fits_in(limit), "{name} is overbooked");
            let gpus: Vec<u32> = here.iter().flat_map(|it| it.gpus.clone()).collect();
            assert_eq!(
                gpus.iter().collect::<BTreeSet<_>>().len(),
                gpus.len(),
                "a GPU on {name} is shared"
            );
            assert!(
                gpus.iter()
                    .all(|gpu| u64::from(*gpu) < node.info.spec.capacity.gpu)
            );
        }
        for (id, instance) in &self.instances {
            assert!(self.nodes[&instance.node].instances.contains(id));
            assert!(self.instances_by_application[&instance.application].contains(id));
            let task_bytes: usize = instance.tasks.iter().map(|task| payload_size(&task.input)).sum();
            assert_eq!(instance.task_bytes, task_bytes);
            assert!(
                self.sessions.contains_key(&instance.session) || instance.state == InstanceState::Unbinding
            );
        }
        for (tenant, usage) in &self.usage {
            let own: Vec<&Instance> = self
                .instances
                .values()
                .filter(|it| it.tenant == *tenant)
                .collect();
            assert_eq!(own.len(), usage.instances.len());
            assert_eq!(usage.working, own.iter().filter(|it| it.borrowing).count() as u64);
            assert_eq!(
                usage.allocated,
                own.iter()
                    .fold(Resources::NONE, |sum, it| sum + it.allocation().resources)
            );
        }
        for session in self.sessions.values() {
            self.check_session(session);
        }
        let with_demand = self
            .sessions
            .values()
            .filter(|session| session.demand.is_some())
            .count();
        assert_eq!(with_demand, self.demand.values().map(BTreeSet::len).sum());
        assert_eq!(
            self.session_numbers.len(),
            self.sessions.len() + self.closed.len()
        );
        assert_eq!(self.closed.len(), self.closed_in_order.len());
    }

    fn check_session(&self, session: &Session) {
        let id = &session.info.id;
        let own: Vec<&Instance> = session.instances.iter().map(|id| &self.instances[id]).collect();
        let count = |state| own.iter().filter(|it| it.state == state).count() as u64;
        assert_eq!(
            (session.starting, session.stopping),
            (count(InstanceState::Binding), count(InstanceState::Unbinding))
        );
        assert_eq!(
            session.allocated,
            own.iter()
                .fold(Resources::NONE, |sum, it| sum + it.allocation().resources)
        );
        let alive = own.iter().filter(|it| it.reserved != Allocation::NONE).count();
        assert!(
            session
                .info
                .spec
                .max_instances
                .is_none_or(|max| alive <= max as usize),
            "{id} has too many"
        );
        assert!(session.idle.iter().all(|id| self.instances[id].tasks.is_empty()));
        assert!(
            session.queue.iter().is_sorted_by_key(|task| task.id),
            "the queue of {id} is out of order"
        );

        let sent = || own.iter().flat_map(|it| &it.tasks);
        assert!(
            sent().all(|task| task.id < session.written_below),
            "{id} ran a task before it was written"
        );
        let live: Vec<_> = session.queue.iter().chain(sent()).collect();
        assert_eq!(
            live.iter().map(|task| task.id).collect::<BTreeSet<_>>().len(),
            live.len(),
            "a task of {id} is there twice"
        );
        assert_eq!(session.live_tasks, live.len() as u64);
        assert_eq!(
            session.live_bytes,
            live.iter().map(|task| payload_size(&task.input)).sum()
        );
        assert_eq!(
            session.info.counts.total() + session.live_tasks + 1,
            session.next_task,
            "{id} lost a task"
        );
        assert_eq!(
            session.demand.is_some(),
            session.can_wake() || session.can_grow(),
            "the demand of {id} is stale"
        );
    }
}
