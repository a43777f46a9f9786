//! The worker's stream to the manager. Instances carry on while it is down.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use flame_core::{ErrorCode, NodeInfo, NodeSpec, NodeState};
use flame_wire::endpoint::{Address, CACHE_PORT, MAX_MESSAGE};
use flame_wire::native::backend_client::BackendClient;
use flame_wire::native::{Empty, FromWorker, ToWorker, WorkerHello, from_worker, to_worker};
use flame_wire::security::Role;
use flame_wire::status::from_status;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;

use crate::WorkerOptions;
use crate::host::{Host, Peers};
use crate::seats::Seats;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Covers an instance's time to leave, to terminate and to be killed.
const SHUTDOWN_LIMIT: Duration = Duration::from_secs(15);

/// Serves until `shutdown`, then stops the instances and hands their tasks back.
pub async fn run(options: WorkerOptions, shutdown: CancellationToken) -> Result<()> {
    let host = Arc::new(Host::new(&options)?);
    let hostname = crate::hostname();
    let spec = NodeSpec {
        name: options.name.clone().unwrap_or(hostname.clone()),
        hostname,
        capacity: options.capacity,
        arch: std::env::consts::ARCH.into(),
        os: std::env::consts::OS.into(),
    };
    let mut worker = Worker {
        seats: Seats::new(host.clone()),
        host,
        spec,
        boot: uuid::Uuid::new_v4().as_u64_pair().1,
        options,
    };
    let (mut pause, mut has_complained, mut namesakes) = (FIRST_PAUSE, false, 1);
    let (managers, mut current) = (worker.options.managers.clone(), 0);
    while !shutdown.is_cancelled() {
        let (for_clients, for_workers) = &managers[current];
        let hello = worker.hello();
        let attach = attach(&worker.options, for_workers, hello);
        match worker.seats.while_detached(shutdown.run_until_cancelled(attach)).await {
            None => {}
            Some(Ok(stream)) => {
                (pause, has_complained) = (FIRST_PAUSE, false);
                tracing::info!("attached to {for_clients} as node <{}>", worker.spec.name);
                if let Err(error) = worker.serve(stream, for_clients, &shutdown).await {
                    tracing::warn!("lost the manager: {error}");
                }
                worker.seats.connection_lost();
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
                if !std::mem::replace(&mut has_complained, true) {
                    tracing::warn!("cannot attach to the manager at {for_workers}: {error}; trying again");
                }
                current = (current + 1) % managers.len();
                if current > 0 {
                    continue;
                }
                worker.seats.while_detached(shutdown.run_until_cancelled(sleep(pause))).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }
    worker.seats.stop_all();
    let _ = timeout(SHUTDOWN_LIMIT, worker.seats.until_all_exited()).await;
    Ok(())
}

struct Worker {
    options: WorkerOptions,
    host: Arc<Host>,
    spec: NodeSpec,
    boot: u64,
    seats: Seats,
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
    let _ = outgoing.send(FromWorker { message: Some(from_worker::Message::Hello(hello)) });
    let mut backend = BackendClient::new(manager.channel(&options.config.credentials(), Role::Manager)?)
        .max_decoding_message_size(MAX_MESSAGE);
    let incoming =
        backend.attach(UnboundedReceiverStream::new(queue)).await.map_err(from_status)?.into_inner();
    Ok(Stream { outgoing, incoming })
}

impl Worker {
    fn hello(&mut self) -> WorkerHello {
        WorkerHello {
            node: Some(
                NodeInfo { spec: self.spec.clone(), state: NodeState::Ready, last_seen: 0, draining: false }
                    .into(),
            ),
            boot: self.boot,
            instances: self.seats.held(),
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
        let send = |message| drop(stream.outgoing.send(FromWorker { message: Some(message) }));
        let (mut is_awaiting_ack, mut is_leaving, mut said_goodbye) = (false, false, false);
        let mut stop_requested = std::pin::pin!(shutdown.cancelled());
        let mut out_of_time = std::pin::pin!(async { sleep(SHUTDOWN_LIMIT).await });
        loop {
            // One report at a time: whatever finishes during its commit forms the next.
            if !is_awaiting_ack {
                if let Some(report) = self.seats.next_report() {
                    send(from_worker::Message::Report(report));
                    is_awaiting_ack = true;
                } else if is_leaving && self.seats.is_empty() {
                    send(from_worker::Message::Goodbye(Empty {}));
                    (is_awaiting_ack, said_goodbye) = (true, true);
                }
            }
            let ToWorker { instance, message } = tokio::select! {
                biased;
                () = &mut stop_requested, if !is_leaving => {
                    is_leaving = true;
                    self.seats.stop_all();
                    continue;
                }
                () = &mut out_of_time, if is_leaving => bail!("it did not confirm the shutdown"),
                message = stream.incoming.message() => match message.map_err(from_status)? {
                    Some(message) => message,
                    None => bail!("it ended the stream"),
                },
                () = self.seats.tend() => continue,
            };
            match message {
                Some(to_worker::Message::Welcome(welcome)) => {
                    let told = welcome.cache_endpoint.and_then(|url| Address::parse(&url, CACHE_PORT).ok());
                    self.host.set_peers(Peers {
                        manager: manager.clone(),
                        cache: told.or(self.options.config.cache.endpoint.clone()),
                    });
                }
                Some(to_worker::Message::Acknowledged(_)) if said_goodbye => return Ok(()),
                Some(to_worker::Message::Acknowledged(_)) => {
                    is_awaiting_ack = false;
                    self.seats.acknowledged();
                }
                // The manager takes these back when it hears the goodbye.
                Some(to_worker::Message::Start(_)) if is_leaving => {}
                Some(order) => self.seats.obey(instance, order),
                None => {}
            }
        }
    }
}
