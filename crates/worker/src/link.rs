//! The worker's stream to the manager. Instances carry on while it is down.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use flame_config::ClusterConfig;
use flame_core::{ErrorCode, NodeInfo, NodeSpec, NodeState, Resources};
use flame_wire::endpoint::{Address, CACHE_PORT, MAX_MESSAGE};
use flame_wire::native::backend_client::BackendClient;
use flame_wire::native::{Empty, FromWorker, ToWorker, WorkerHello, from_worker, to_worker};
use flame_wire::security::Role;
use flame_wire::status::from_status;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;

use crate::instances::Instances;
use crate::launch::Launcher;
use crate::node::hostname;
use crate::peers::{Addresses, Peers};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Covers an instance's time to leave, to terminate and to be killed.
const SHUTDOWN_LIMIT: Duration = Duration::from_secs(15);

pub struct WorkerOptions {
    pub config: ClusterConfig,
    /// Each manager's address for clients, which instances are given, and its address for workers.
    pub managers: Vec<(Address, Address)>,
    /// The default is the host's name, with a number added if that is taken.
    pub name: Option<String>,
    pub capacity: Resources,
}

/// Serves until `shutdown`, then stops the instances and hands their tasks back.
pub async fn run(options: WorkerOptions, shutdown: CancellationToken) -> Result<()> {
    let for_clients: Vec<_> = options
        .managers
        .iter()
        .map(|(address, _)| address.clone())
        .collect();
    let peers = Arc::new(Peers::new(&options.config, &for_clients));
    let launcher = Arc::new(Launcher::new(
        &options.config,
        options.capacity.gpu,
        peers.clone(),
    )?);
    let hostname = hostname();
    let spec = NodeSpec {
        name: options.name.clone().unwrap_or(hostname.clone()),
        hostname,
        capacity: options.capacity,
        arch: std::env::consts::ARCH.into(),
        os: std::env::consts::OS.into(),
    };
    let mut worker = Worker {
        instances: Instances::new(launcher, peers.clone()),
        peers,
        spec,
        boot: uuid::Uuid::new_v4().as_u64_pair().1,
        options,
    };
    let mut pause = FIRST_PAUSE;
    let mut has_complained = false;
    let mut namesakes = 1;
    let managers = worker.options.managers.clone();
    let mut current = 0;
    while !shutdown.is_cancelled() {
        let (for_clients, for_workers) = &managers[current];
        let hello = worker.hello();
        let attach = attach(&worker.options, for_workers, hello);
        match worker
            .instances
            .while_detached(shutdown.run_until_cancelled(attach))
            .await
        {
            None => {}
            Some(Ok(stream)) => {
                pause = FIRST_PAUSE;
                has_complained = false;
                tracing::info!("attached to {for_clients} as node <{}>", worker.spec.name);
                if let Err(error) = worker.serve(stream, for_clients, &shutdown).await {
                    tracing::warn!("lost the manager: {error}");
                }
                worker.instances.connection_lost();
                // One that has gone silent would keep us waiting a second time.
                current = (current + 1) % managers.len();
            }
            Some(Err(error)) if error.code == ErrorCode::AlreadyExists && worker.options.name.is_none() => {
                namesakes += 1;
                worker.spec.name = format!("{}-{namesakes}", worker.spec.hostname);
            }
            Some(Err(error))
                if matches!(
                    error.code,
                    ErrorCode::InvalidConfig | ErrorCode::Unauthenticated | ErrorCode::PermissionDenied
                ) =>
            {
                bail!(error)
            }
            Some(Err(error)) => {
                if !has_complained {
                    has_complained = true;
                    tracing::warn!("cannot attach to the manager at {for_workers}: {error}; trying again");
                }
                current = (current + 1) % managers.len();
                if current > 0 {
                    continue;
                }
                worker
                    .instances
                    .while_detached(shutdown.run_until_cancelled(sleep(pause)))
                    .await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }
    worker.instances.stop_all();
    let _ = timeout(SHUTDOWN_LIMIT, worker.instances.until_all_exited()).await;
    Ok(())
}

struct Worker {
    options: WorkerOptions,
    peers: Arc<Peers>,
    spec: NodeSpec,
    boot: u64,
    instances: Instances,
}

struct Stream {
    outgoing: mpsc::UnboundedSender<FromWorker>,
    incoming: tonic::Streaming<ToWorker>,
}

async fn attach(
    options: &WorkerOptions,
    manager: &Address,
    hello: WorkerHello,
) -> flame_core::Result<Stream> {
    let (outgoing, queue) = mpsc::unbounded_channel();
    let _ = outgoing.send(FromWorker {
        message: Some(from_worker::Message::Hello(hello)),
    });
    let mut backend = BackendClient::new(manager.channel(&options.config.credentials(), Role::Manager)?)
        .max_decoding_message_size(MAX_MESSAGE);
    let incoming = backend
        .attach(UnboundedReceiverStream::new(queue))
        .await
        .map_err(from_status)?
        .into_inner();
    Ok(Stream { outgoing, incoming })
}

impl Worker {
    fn hello(&mut self) -> WorkerHello {
        WorkerHello {
            node: Some(
                NodeInfo {
                    spec: self.spec.clone(),
                    state: NodeState::Ready,
                    last_seen: 0,
                    draining: false,
                }
                .into(),
            ),
            boot: self.boot,
            instances: self.instances.describe(),
            protocol: flame_wire::WORKER_PROTOCOL,
            version: flame_wire::VERSION.into(),
        }
    }

    /// Returns `Ok` only after a goodbye.
    async fn serve(
        &mut self,
        mut stream: Stream,
        manager: &Address,
        shutdown: &CancellationToken,
    ) -> Result<()> {
        let send = |message| {
            drop(stream.outgoing.send(FromWorker {
                message: Some(message),
            }))
        };
        let mut is_awaiting_ack = false;
        let mut is_leaving = false;
        let mut said_goodbye = false;
        let mut stop_requested = std::pin::pin!(shutdown.cancelled());
        let mut out_of_time = std::pin::pin!(async { sleep(SHUTDOWN_LIMIT).await });
        loop {
            // One report at a time: whatever finishes during its commit forms the next.
            if !is_awaiting_ack {
                if let Some(report) = self.instances.next_report() {
                    send(from_worker::Message::Report(report));
                    is_awaiting_ack = true;
                } else if is_leaving && self.instances.is_empty() {
                    send(from_worker::Message::Goodbye(Empty {}));
                    is_awaiting_ack = true;
                    said_goodbye = true;
                }
            }
            let ToWorker { instance, message } = tokio::select! {
                biased;
                () = &mut stop_requested, if !is_leaving => {
                    is_leaving = true;
                    self.instances.stop_all();
                    continue;
                }
                () = &mut out_of_time, if is_leaving => bail!("it did not confirm the shutdown"),
                message = stream.incoming.message() => match message.map_err(from_status)? {
                    Some(message) => message,
                    None => bail!("it ended the stream"),
                },
                () = self.instances.handle_next() => continue,
            };
            match message {
                Some(to_worker::Message::Welcome(welcome)) => {
                    let told = welcome
                        .cache_endpoint
                        .and_then(|url| Address::parse(&url, CACHE_PORT).ok());
                    self.peers.set_addresses(Addresses {
                        manager: manager.clone(),
                        cache: told.or(self.options.config.cache.endpoint.clone()),
                    });
                }
                Some(to_worker::Message::Acknowledged(_)) if said_goodbye => return Ok(()),
                Some(to_worker::Message::Acknowledged(_)) => {
                    is_awaiting_ack = false;
                    self.instances.acknowledged();
                }
                // The manager takes these back when it hears the goodbye.
                Some(to_worker::Message::Start(_)) if is_leaving => {}
                Some(order) => self.instances.obey(instance, order),
                None => {}
            }
        }
    }
}
