//! Running tasks in a session.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll};

use flame_core::{Event, Outcome, Payload, Result, SessionInfo};
use futures_util::{Stream, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::Client;
use super::map::Map;
use crate::json;
use crate::link::{Delivery, Lane, Ticket, client_closed};
use flame_wire::lock;

type Waiters = Arc<Mutex<HashMap<Ticket, oneshot::Sender<Result<Payload>>>>>;

/// An open session. It is cheap to clone. Dropping it leaves the session open on the cluster.
#[derive(Clone)]
pub struct Session(Arc<Inner>);

struct Inner {
    client: Client,
    info: SessionInfo,
    lane: OnceLock<Lane>,
    waiters: Waiters,
}

/// A submitted task, which resolves to its output. Dropping it does not stop the task.
pub struct Task {
    session: Session,
    ticket: Ticket,
    result: oneshot::Receiver<Result<Payload>>,
}

fn output_of(outcome: Outcome) -> Result<Payload> {
    outcome.error().map_or(Ok(outcome.output), Err)
}

impl Session {
    pub(crate) fn new(client: Client, info: SessionInfo) -> Self {
        if let Some(event) = info
            .events
            .last()
            .filter(|event| event.code == Event::DOES_NOT_FIT)
        {
            eprintln!("flame: {}", event.message);
        }
        Self(Arc::new(Inner {
            client,
            info,
            lane: OnceLock::new(),
            waiters: Waiters::default(),
        }))
    }

    pub fn id(&self) -> &str {
        &self.0.info.id
    }

    /// The session as it was when it was opened.
    pub fn info(&self) -> &SessionInfo {
        &self.0.info
    }

    /// Submits a task, waiting only if the cluster is behind. Tasks start in the order submitted.
    pub async fn submit(&self, input: Option<&[u8]>) -> Result<Task> {
        self.submit_near(input, [""; 0]).await
    }

    /// Like [`Session::submit`], for a task that prefers the instance which has published most of these keys.
    pub async fn submit_near(
        &self,
        input: Option<&[u8]>,
        keys: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<Task> {
        let keys: Vec<_> = keys
            .into_iter()
            .map(|key| bytes::Bytes::copy_from_slice(key.as_ref()))
            .collect();
        loop {
            let (sender, result) = oneshot::channel();
            let mut sender = Some(sender);
            let mut ticket = None;
            self.lane()
                .submit_some_near(&mut std::iter::once(input), &keys, |submitted| {
                    lock(&self.0.waiters).extend(sender.take().map(|sender| (submitted, sender)));
                    ticket = Some(submitted);
                })?;
            match ticket {
                Some(ticket) => {
                    return Ok(Task {
                        session: self.clone(),
                        ticket,
                        result,
                    });
                }
                None => self.lane().room().await,
            }
        }
    }

    /// Runs one task, with its input and output as JSON.
    pub async fn run<I: Serialize + ?Sized, O: DeserializeOwned>(&self, input: &I) -> Result<O> {
        json::decode(
            self.submit(json::encode(input)?.as_deref())
                .await?
                .await?
                .as_deref(),
        )
    }

    /// Runs a task for each input, with JSON payloads, and yields the results in order.
    /// Inputs are taken only as fast as results are, so they may be endless.
    pub fn map<I, O>(&self, inputs: I) -> impl Stream<Item = Result<O>> + Unpin + use<I, O>
    where
        I: IntoIterator<Item: Serialize>,
        O: DeserializeOwned,
    {
        let inputs = inputs.into_iter().map(|input| json::encode(&input));
        Map::new(self, inputs).map(|outcome| json::decode(output_of(outcome?)?.as_deref()))
    }

    /// Like [`Session::map`], on raw payloads.
    pub fn map_bytes<I>(&self, inputs: I) -> impl Stream<Item = Result<Payload>> + Unpin + use<I>
    where
        I: IntoIterator<Item = Payload>,
    {
        Map::new(self, inputs.into_iter().map(Ok)).map(|outcome| output_of(outcome?))
    }

    /// Waits until every task submitted so far is durable.
    pub async fn flush(&self) {
        self.0.client.flush_session(Some(self.0.info.number)).await;
    }

    /// No further task starts until [`Session::resume`], and the instances leave as their tasks end.
    pub async fn suspend(&self) -> Result<SessionInfo> {
        self.0.client.suspend_session(self.id()).await
    }

    pub async fn resume(&self) -> Result<SessionInfo> {
        self.0.client.resume_session(self.id()).await
    }

    /// Closes the session, which cancels its unfinished tasks and ends its instances.
    pub async fn close(&self) -> Result<SessionInfo> {
        self.0.client.close_session(self.id(), true).await
    }

    pub(crate) fn open_lane(&self, logs: bool, sink: impl FnMut(Delivery) + Send + 'static) -> Lane {
        self.0.client.lane(&self.0.info, logs, sink)
    }

    fn lane(&self) -> &Lane {
        self.0.lane.get_or_init(|| {
            let waiters = self.0.waiters.clone();
            self.open_lane(false, move |delivery| {
                let mut waiters = lock(&waiters);
                let mut resolve =
                    |ticket, result| drop(waiters.remove(&ticket).map(|waiter| waiter.send(result)));
                match delivery {
                    Delivery::Outcomes(first, outcomes) => {
                        for (ticket, outcome) in (first..).zip(outcomes) {
                            resolve(ticket, output_of(outcome));
                        }
                    }
                    Delivery::Failed(tickets, error) => {
                        for ticket in tickets {
                            resolve(ticket, Err(error.clone()));
                        }
                    }
                    Delivery::Partial(_) | Delivery::Log(_) => {}
                }
            })
        })
    }
}

impl Task {
    /// Asks for the task to be stopped. It then resolves with `Cancelled`, unless it finished first.
    pub fn cancel(&self) {
        self.session.lane().cancel(self.ticket);
    }
}

impl Future for Task {
    type Output = Result<Payload>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.result)
            .poll(context)
            .map(|result| result.unwrap_or_else(|_| Err(client_closed())))
    }
}
