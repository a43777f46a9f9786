//! Nodes, their workers' links, and what a provisioner needs to know of them.

use flame_core::{InstanceInfo, Millis, NodeInfo, NodeUse, Resources, Result};
use flame_wire::native::{FromWorker, ToWorker, Welcome, WorkerHello, to_worker};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::Manager;
use crate::store::stopping;

/// The nodes and what they lack, at one moment.
pub struct Supply {
    pub now: Millis,
    pub nodes: Vec<NodeUse>,
    pub unmet_demand: Vec<(Resources, u64)>,
}

impl Manager {
    pub(crate) async fn nodes(&self) -> Result<Vec<NodeInfo>> {
        self.with_core(|core, _, now| Ok(core.nodes(now))).await
    }

    pub(crate) async fn instances(&self) -> Result<Vec<InstanceInfo>> {
        self.with_core(|core, caller, _| Ok(core.instances(caller))).await
    }

    pub(crate) async fn set_draining(&self, node: String, draining: bool) -> Result<()> {
        self.caller.must_be_administrator()?;
        self.with_core(move |core, _, now| core.set_draining(now, &node, draining))
            .await
    }

    /// Serves a worker until `inbox` ends, and returns the orders for it.
    pub(crate) async fn attach_worker(
        &self,
        hello: WorkerHello,
        mut inbox: BoxStream<'static, FromWorker>,
    ) -> Result<UnboundedReceiverStream<ToWorker>> {
        let (orders, stream) = mpsc::unbounded_channel();
        let welcome = Welcome {
            cache_endpoint: self.cache_endpoint().map(Into::into),
        };
        let _ = orders.send(ToWorker {
            instance: 0,
            message: Some(to_worker::Message::Welcome(welcome)),
        });
        let manager = self.clone();
        let (reply, answer) = oneshot::channel();
        // A task of its own, so that the node is detached even if this call is dropped half-way.
        tokio::spawn(async move {
            let for_engine = orders.clone();
            let attached = manager
                .with_engine(|engine| engine.attach_worker(hello, for_engine))
                .await;
            let _ = reply.send(attached.clone());
            let Ok(node) = attached else { return };
            while let Some(FromWorker { message }) = inbox.next().await {
                let node = node.clone();
                let orders = orders.clone();
                manager.send(move |engine| engine.hear_worker(&node, orders, message));
            }
            manager.send(move |engine| engine.detach_worker(&node, &orders));
        });
        answer.await.map_err(|_| stopping())??;
        Ok(UnboundedReceiverStream::new(stream))
    }
}

/// For a provisioner. None of these counts as a request, or waits for a commit.
impl Manager {
    pub async fn has_unmet_demand(&self) -> Result<bool> {
        self.caller.must_be_administrator()?;
        self.peek(|engine| !engine.core.unmet_demand().is_empty()).await
    }

    pub async fn supply(&self) -> Result<Supply> {
        self.caller.must_be_administrator()?;
        self.peek(|engine| Supply {
            now: engine.now,
            nodes: engine.core.node_uses(),
            unmet_demand: engine.core.unmet_demand(),
        })
        .await
    }

    /// Drains a node. It may have been given a lease since it was seen idle, so the core decides whether it
    /// is needed.
    pub async fn retire_node(&self, name: String, even_if_needed: bool) -> Result<()> {
        self.caller.must_be_administrator()?;
        self.peek(move |engine| {
            if even_if_needed || !engine.core.is_node_needed(&name) {
                engine.core.set_draining(engine.now, &name, true)?;
            }
            Ok(())
        })
        .await?
    }

    /// What is being done about the lack of room. It is added to each reason for waiting.
    pub fn set_provisioning_note(&self, note: Option<String>) -> Result<()> {
        self.caller.must_be_administrator()?;
        self.send(move |engine| engine.core.set_provisioning_note(note));
        Ok(())
    }
}
