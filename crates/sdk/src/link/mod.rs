//! The stream that carries all of a client's tasks, and survives the manager's restarts.

mod state;

use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use flame_core::{Error, ErrorCode, LogChunk, Outcome, Result, SessionNumber, check_payload};
use flame_wire::native::{FromClient, Partial};
use flame_wire::status::from_status;
use tokio::sync::Notify;

pub(crate) use self::state::client_closed;
use self::state::{LaneId, State};
use crate::connection::{Connection, RETRY_PAUSE, Rpc};
use flame_wire::lock;

/// A task's number within its lane, counted from 0. It is known before the manager gives an id.
pub type Ticket = u64;

/// What a lane's user is told. Each ticket gets exactly one outcome or failure.
#[derive(Debug)]
pub enum Delivery {
    Outcomes(Ticket, Vec<Outcome>),
    /// These were refused, or the manager cannot be reached.
    Failed(std::ops::Range<Ticket>, Error),
    /// Its `task` is the ticket.
    Partial(Partial),
    Log(LogChunk),
}

/// It is called with the link locked, so it only passes the delivery on.
pub(crate) type Sink = Box<dyn FnMut(Delivery) + Send>;

pub(crate) struct Link {
    pub client: u64,
    state: Mutex<State>,
    /// Some batch was answered.
    progress: Notify,
    /// There is work, so it is time to reconnect.
    wanted: Notify,
}

impl Link {
    pub fn new() -> Self {
        // Not the thread's generator: a forked child would repeat its parent's number.
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        let client = high ^ low;
        Self {
            client,
            state: Mutex::new(State::new(client)),
            progress: Notify::new(),
            wanted: Notify::new(),
        }
    }

    /// Keeps a stream open, until the task is aborted.
    pub async fn run(self: Arc<Self>, connection: Arc<Connection>) {
        let mut give_up = None;
        loop {
            let rpc = connection.rpc();
            let tried = rpc.address.clone();
            let (was_attached, cause) = self.attach(rpc).await;
            if matches!(
                cause.code,
                ErrorCode::Unauthenticated | ErrorCode::PermissionDenied
            ) {
                self.fail_all(&cause);
            }
            let has_work = lock(&self.state).has_work();
            if was_attached || !has_work {
                give_up = None;
            }
            if has_work {
                tokio::time::sleep(RETRY_PAUSE).await;
            } else {
                let _ = tokio::time::timeout(Duration::from_secs(1), self.wanted.notified()).await;
            }
            let has_work = lock(&self.state).has_work();
            let mut found = connection.find_again(&tried, has_work).await;
            if has_work && Instant::now() > *give_up.get_or_insert(Instant::now() + connection.patience) {
                found = Err(connection.unreachable(&cause.message));
            }
            if let Err(error) = found {
                self.fail_all(&error);
                give_up = None;
            }
        }
    }

    pub fn fail_all(&self, error: &Error) {
        lock(&self.state).fail_all(error);
        self.progress.notify_waiters();
    }

    /// Waits until every task submitted so far, to one session or to all, is durable or has failed.
    pub async fn flush(&self, session: Option<SessionNumber>) {
        let marks = lock(&self.state).unanswered(session);
        self.wait_until(|state| {
            marks
                .iter()
                .all(|(lane, ticket)| state.is_answered_below(*lane, *ticket))
        })
        .await;
    }

    async fn wait_until(&self, holds: impl Fn(&State) -> bool) {
        loop {
            // Made before the check, so that progress just after it is not missed.
            let progress = self.progress.notified();
            if holds(&lock(&self.state)) {
                return;
            }
            progress.await;
        }
    }

    /// Runs one stream to its end. Says whether it was ever open, and why it ended.
    async fn attach(self: &Arc<Self>, rpc: Rpc) -> (bool, Error) {
        let link = self.clone();
        let stream = lock(&self.state).begin_stream();
        // The transport asks for a message only when it can send one, which is what forms the batches.
        let outgoing = futures_util::stream::poll_fn(move |context| {
            let mut state = lock(&link.state);
            if state.stream != stream {
                return Poll::Ready(None);
            }
            state.next_message(context.waker()).map(|message| {
                Some(FromClient {
                    message: Some(message),
                })
            })
        });
        let mut incoming = match rpc.engine().attach(outgoing).await {
            Ok(reply) => reply.into_inner(),
            Err(status) => return (false, from_status(status)),
        };
        loop {
            match incoming.message().await {
                Ok(Some(message)) => {
                    if lock(&self.state).receive(message) {
                        self.progress.notify_waiters();
                    }
                }
                Ok(None) => return (true, ErrorCode::Unavailable.error("the manager ended the stream")),
                Err(status) => return (true, from_status(status)),
            }
        }
    }
}

/// An ordered line of tasks into one session. Tasks already submitted outlive it.
pub struct Lane {
    link: Arc<Link>,
    id: LaneId,
}

impl Lane {
    pub(crate) fn open(link: &Arc<Link>, session: &flame_core::SessionInfo, logs: bool, sink: Sink) -> Self {
        Self {
            id: lock(&link.state).open_lane(session, logs, sink),
            link: link.clone(),
        }
    }

    /// `None` if the lane is full, in which case [`Lane::room`] waits.
    pub fn try_submit(&self, input: Option<&[u8]>) -> Result<Option<Ticket>> {
        self.try_submit_near(input, &[])
    }

    /// The task prefers an instance that holds these keys.
    pub fn try_submit_near(&self, input: Option<&[u8]>, affinity: &[Bytes]) -> Result<Option<Ticket>> {
        let mut ticket = None;
        self.submit_some_near(&mut std::iter::once(input), affinity, |submitted| {
            ticket = Some(submitted)
        })?;
        Ok(ticket)
    }

    /// Submits until the lane is full or the inputs run out, under one lock.
    pub fn submit_some<I: AsRef<[u8]>>(
        &self,
        inputs: &mut impl Iterator<Item = Option<I>>,
        submitted: impl FnMut(Ticket),
    ) -> Result<()> {
        self.submit_some_near(inputs, &[], submitted)
    }

    pub(crate) fn submit_some_near<I: AsRef<[u8]>>(
        &self,
        inputs: &mut impl Iterator<Item = Option<I>>,
        affinity: &[Bytes],
        mut submitted: impl FnMut(Ticket),
    ) -> Result<()> {
        flame_core::check_affinity(affinity)?;
        let mut state = lock(&self.link.state);
        state.set_affinity(self.id, affinity);
        if !state.has_work() {
            self.link.wanted.notify_one();
        }
        let mut submit_all = || {
            while state.has_room(self.id)
                && let Some(input) = inputs.next()
            {
                let input = input.as_ref().map(AsRef::as_ref);
                check_payload("the task's input", input.map_or(0, <[u8]>::len))?;
                submitted(state.submit(self.id, input)?);
            }
            Ok(())
        };
        let result = submit_all();
        // The transport would only wait for the lock if it were woken any sooner.
        let sender = state.take_waker_if_due();
        drop(state);
        if let Some(waker) = sender {
            waker.wake();
        }
        result
    }

    pub async fn room(&self) {
        self.link.wait_until(|state| state.has_room(self.id)).await;
    }

    pub fn task_of(&self, ticket: Ticket) -> Option<flame_core::TaskId> {
        lock(&self.link.state).task_of(self.id, ticket)
    }

    pub fn cancel(&self, ticket: Ticket) {
        lock(&self.link.state).cancel(self.id, ticket);
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        lock(&self.link.state).close_lane(self.id);
    }
}
