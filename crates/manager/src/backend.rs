//! `flame.native.v1.Backend`: the streams to the workers.

use std::collections::HashMap;

use flame_core::{
    Application, ErrorCode, Exit, HeldInstance, InstanceId, InstanceReport, NodeInfo, NodeName, Order,
    Record, Result, SessionKey,
};
use flame_wire::native::backend_server::Backend;
use flame_wire::native::{
    self, Empty, FromWorker, ToWorker, WorkerHello, from_worker, instance_report, to_worker::Message,
};
use flame_wire::status::to_status;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::Manager;
use crate::engine::Engine;

/// The depth of each instance's pipeline bounds what can gather here.
type Orders = mpsc::UnboundedSender<ToWorker>;

#[derive(Default)]
pub(crate) struct Workers(HashMap<NodeName, (u64, Orders)>);

impl Workers {
    /// An order for a disconnected worker is dropped; the core makes up for it when the worker is back.
    pub fn order(&self, node: &str, instance: InstanceId, order: Order, credential: impl FnOnce() -> String) {
        let Some((_, orders)) = self.0.get(node) else { return };
        let message = match order {
            Order::Start { application, session, gpus } => Message::Start(Box::new(native::Start {
                application: Some(Application::clone(&application).into()),
                session: Some(flame_core::SessionInfo { events: Vec::new(), ..*session }.into()),
                gpus,
                credential: credential(),
            })),
            Order::Run { tasks, recalls } => {
                let runs = tasks.iter().map(|run| native::Run::pack(run.first, &run.items)).collect();
                Message::Run(native::Tasks { runs, recalls })
            }
            Order::Recall => Message::Recall(Empty {}),
            Order::Cancel(task) => Message::Cancel(task),
            Order::Stop => Message::Stop(Empty {}),
        };
        let _ = orders.send(ToWorker { instance: instance.0, message: Some(message) });
    }

    fn is_current(&self, node: &str, orders: &Orders) -> bool {
        self.0.get(node).is_some_and(|(_, current)| current.same_channel(orders))
    }
}

#[tonic::async_trait]
impl Backend for Manager {
    type AttachStream = BoxStream<'static, Result<ToWorker, Status>>;

    async fn attach(
        &self,
        request: Request<Streaming<FromWorker>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let mut inbox = request.into_inner();
        let Some(from_worker::Message::Hello(hello)) = inbox.message().await?.and_then(|it| it.message)
        else {
            return Err(Status::invalid_argument("the first message must be a hello"));
        };
        let (orders, stream) = mpsc::unbounded_channel();
        let welcome = native::Welcome { cache_endpoint: self.cache_endpoint().map(Into::into) };
        let _ = orders.send(ToWorker { instance: 0, message: Some(Message::Welcome(welcome)) });

        // A task of its own, so that the node is detached even if this call is dropped half-way.
        let (manager, (tell, verdict)) = (self.clone(), tokio::sync::oneshot::channel());
        tokio::spawn(async move {
            let link = orders.clone();
            let attached = manager.with_engine(|engine| engine.attach_worker(hello, link)).await;
            let _ = tell.send(attached.clone());
            let Ok(node) = attached else { return };
            while let Ok(Some(FromWorker { message })) = inbox.message().await {
                let (node, orders) = (node.clone(), orders.clone());
                manager.send(move |engine| engine.hear_worker(&node, orders, message));
            }
            manager.send(move |engine| engine.detach_worker(&node, &orders));
        });
        verdict.await.map_err(|_| to_status(crate::handle::stopping()))?.map_err(to_status)?;
        Ok(Response::new(UnboundedReceiverStream::new(stream).map(Ok).boxed()))
    }
}

impl Engine {
    fn attach_worker(&mut self, hello: WorkerHello, orders: Orders) -> Result<NodeName> {
        if hello.protocol != flame_wire::WORKER_PROTOCOL {
            return Err(ErrorCode::InvalidConfig.error(format!(
                "the worker is Flame {:.40} (protocol {}) and the manager is Flame {} (protocol {}); upgrade the older",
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
        if self.workers.0.get(&name).is_some_and(|(boot, _)| *boot != hello.boot) {
            return Err(
                ErrorCode::AlreadyExists.error(format!("another worker is attached as node <{name}>"))
            );
        }
        tracing::info!("node <{name}> attached with {}", spec.capacity);
        self.workers.0.insert(name.clone(), (hello.boot, orders));
        hello
            .instances
            .iter()
            .for_each(|held| self.instance_keys.remember(&held.credential, InstanceId(held.id)));
        let held = hello.instances.into_iter().map(|held| HeldInstance {
            id: InstanceId(held.id),
            session: SessionKey(held.session),
            gpus: held.gpus,
            tasks: held.tasks,
            recalls: held.recalls,
            reserved: held.reserved.map(Into::into),
            session_id: held.session_id,
        });
        self.core.node_attached(self.now, spec, held.collect());
        Ok(name)
    }

    fn detach_worker(&mut self, node: &str, orders: &Orders) {
        if self.workers.is_current(node, orders) {
            tracing::warn!("node <{node}> disconnected");
            self.workers.0.remove(node);
            self.core.node_disconnected(self.now, node);
        }
    }

    fn hear_worker(&mut self, node: &NodeName, orders: Orders, message: Option<from_worker::Message>) {
        if !self.workers.is_current(node, &orders) {
            return;
        }
        match message {
            Some(from_worker::Message::Report(report)) => {
                report.instances.into_iter().for_each(|report| self.hear_instance(node, report));
            }
            Some(from_worker::Message::Goodbye(_)) => {
                tracing::info!("node <{node}> left");
                self.workers.0.remove(node);
                self.core.node_left(self.now, node);
            }
            Some(from_worker::Message::Hello(_)) | None => return,
        }
        self.after_commit(move |_| {
            drop(orders.send(ToWorker { instance: 0, message: Some(Message::Acknowledged(Empty {})) }))
        });
    }

    fn hear_instance(&mut self, node: &NodeName, report: native::InstanceReport) {
        let id = InstanceId(report.id);
        let session = self.core.session_of(node, id);
        if let Some(session) = session {
            report.logs.iter().for_each(|log| self.pass_on_log(session, log));
            report.partials.into_iter().for_each(|partial| self.pass_on_partial(session, partial));
        }
        report.logs.into_iter().for_each(|log| self.record(Record::Log(log.into_chunk(&report.session_id))));
        let outcomes = report.outcomes.into_iter().filter_map(|run| {
            run.unpack().inspect_err(|error| tracing::error!("node <{node}> sent a {error}")).ok()
        });
        let report = InstanceReport {
            ready: report.ready,
            affinity: report.affinity.map(|held| held.keys),
            outcomes: outcomes.collect(),
            busy_nanos: report.busy_nanos,
            resent: report.resent,
            kept: report.kept,
            recalls: report.recalls,
            waiting: report.waiting,
            stalled: report.stalled,
            exit: report.exit.map(|exit| match exit {
                instance_report::Exit::Stopped(_) => Exit::Stopped,
                instance_report::Exit::BindFailed(failure) => {
                    Exit::BindFailed { code: failure.code, detail: failure.detail }
                }
                instance_report::Exit::Died(cause) => Exit::Died(cause),
            }),
        };
        if let Some(session) = session {
            self.timelines.note(self.now, session, node, id, &report);
        }
        self.core.report(self.now, node, id, report);
    }
}
