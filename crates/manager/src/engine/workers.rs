//! The workers that are attached: orders out, reports in.

use std::collections::HashMap;

use flame_core::{
    Application, ErrorCode, ExistingInstance, Exit, InstanceId, InstanceReport, NodeInfo, NodeName, Order,
    Record, Result, SessionNumber,
};

use flame_wire::native::{
    self, Empty, ToWorker, WorkerHello, from_worker, instance_report, to_worker::Message,
};
use tokio::sync::mpsc;

use super::Engine;

/// The depth of each instance's pipeline bounds what can gather here.
type Orders = mpsc::UnboundedSender<ToWorker>;

#[derive(Default)]
pub(crate) struct Workers(HashMap<NodeName, Link>);

struct Link {
    /// Differs for each start of a worker.
    boot: u64,
    orders: Orders,
}

impl Workers {
    /// An order for a disconnected worker is dropped; the core makes up for it when the worker is back.
    pub fn order(&self, node: &str, instance: InstanceId, order: Order, credential: impl FnOnce() -> String) {
        let Some(Link { orders, .. }) = self.0.get(node) else {
            return;
        };
        let message = match order {
            Order::Start {
                application,
                session,
                gpus,
            } => Message::Start(Box::new(native::Start {
                application: Some(Application::clone(&application).into()),
                session: Some(
                    flame_core::SessionInfo {
                        events: Vec::new(),
                        ..*session
                    }
                    .into(),
                ),
                gpus,
                credential: credential(),
            })),
            Order::Run { tasks, recalls } => {
                let runs = tasks
                    .iter()
                    .map(|run| native::Run::pack(run.first, &run.items))
                    .collect();
                Message::Run(native::Tasks { runs, recalls })
            }
            Order::Recall => Message::Recall(Empty {}),
            Order::Cancel(task) => Message::Cancel(task),
            Order::Stop => Message::Stop(Empty {}),
        };
        let _ = orders.send(ToWorker {
            instance: instance.0,
            message: Some(message),
        });
    }

    fn is_current(&self, node: &str, orders: &Orders) -> bool {
        self.0
            .get(node)
            .is_some_and(|link| link.orders.same_channel(orders))
    }
}

impl Engine {
    pub fn attach_worker(&mut self, hello: WorkerHello, orders: Orders) -> Result<NodeName> {
        if hello.protocol != flame_wire::WORKER_PROTOCOL {
            return Err(ErrorCode::InvalidConfig.error(format!(
                "the worker is Flame {:.40} (protocol {}) and the manager is Flame {} (protocol {}); \
                 upgrade the older",
                hello.version,
                hello.protocol,
                flame_wire::VERSION,
                flame_wire::WORKER_PROTOCOL
            )));
        }
        let spec = NodeInfo::from(hello.node.unwrap_or_default()).spec;
        let name: NodeName = spec.name.as_str().into();
        if name.is_empty() || spec.capacity.gpu > 1024 {
            return Err(ErrorCode::InvalidConfig.error("a node needs a name, and at most 1024 GPUs"));
        }
        if self
            .workers
            .0
            .get(&name)
            .is_some_and(|link| link.boot != hello.boot)
        {
            return Err(
                ErrorCode::AlreadyExists.error(format!("another worker is attached as node <{name}>"))
            );
        }
        tracing::info!("node <{name}> attached with {}", spec.capacity);
        self.workers.0.insert(
            name.clone(),
            Link {
                boot: hello.boot,
                orders,
            },
        );
        for existing in &hello.instances {
            self.instance_keys
                .remember(&existing.credential, InstanceId(existing.id));
        }
        let existing = hello.instances.into_iter().map(|existing| ExistingInstance {
            id: InstanceId(existing.id),
            session: SessionNumber(existing.session),
            gpus: existing.gpus,
            tasks: existing.tasks,
            recalls: existing.recalls,
            reserved: existing.reserved.map(Into::into),
            session_id: existing.session_id,
        });
        self.core.node_attached(self.now, spec, existing.collect());
        Ok(name)
    }

    pub fn detach_worker(&mut self, node: &str, orders: &Orders) {
        if self.workers.is_current(node, orders) {
            tracing::warn!("node <{node}> disconnected");
            self.workers.0.remove(node);
            self.core.node_disconnected(self.now, node);
        }
    }

    pub fn hear_worker(&mut self, node: &NodeName, orders: Orders, message: Option<from_worker::Message>) {
        if !self.workers.is_current(node, &orders) {
            return;
        }
        match message {
            Some(from_worker::Message::Report(report)) => {
                for instance in report.instances {
                    self.hear_instance(node, instance);
                }
            }
            Some(from_worker::Message::Goodbye(_)) => {
                tracing::info!("node <{node}> left");
                self.workers.0.remove(node);
                self.core.node_left(self.now, node);
            }
            Some(from_worker::Message::Hello(_)) | None => return,
        }
        self.after_commit(move |_| {
            drop(orders.send(ToWorker {
                instance: 0,
                message: Some(Message::Acknowledged(Empty {})),
            }))
        });
    }

    fn hear_instance(&mut self, node: &NodeName, report: native::InstanceReport) {
        let id = InstanceId(report.id);
        let session = self.core.session_of(node, id);
        if let Some(session) = session {
            for log in &report.logs {
                self.pass_on_log(session, log);
            }
            for partial in report.partials {
                self.pass_on_partial(session, partial);
            }
        }
        for log in report.logs {
            self.record(Record::Log(log.into_chunk(&report.session_id)));
        }
        let mut outcomes = Vec::new();
        for run in report.outcomes {
            match run.unpack() {
                Ok(run) => outcomes.push(run),
                Err(error) => tracing::error!("node <{node}> sent a {error}"),
            }
        }
        let report = InstanceReport {
            ready: report.ready,
            affinity: report.affinity.map(|affinity| affinity.keys),
            outcomes,
            busy_nanos: report.busy_nanos,
            resent: report.resent,
            kept: report.kept,
            recalls: report.recalls,
            waiting: report.waiting,
            stalled: report.stalled,
            exit: report.exit.map(|exit| match exit {
                instance_report::Exit::Stopped(_) => Exit::Stopped,
                instance_report::Exit::BindFailed(failure) => Exit::BindFailed {
                    code: failure.code,
                    detail: failure.detail,
                },
                instance_report::Exit::Died(cause) => Exit::Died(cause),
            }),
        };
        if let Some(session) = session {
            self.timelines.note(self.now, session, node, id, &report);
        }
        self.core.report(self.now, node, id, report);
    }
}
