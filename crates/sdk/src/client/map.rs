//! A lazy, ordered stream of results. Its cost is per batch, not per task.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use flame_core::{Error, Outcome, Payload, Result};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Stream};
use tokio::sync::mpsc;

use super::Session;
use crate::link::{Delivery, Lane, Ticket};

/// Tasks whose results have not been taken, and roughly the bytes those results may come to.
const MAX_IN_FLIGHT: u64 = 1 << 16;
const MAX_RESULT_BYTES: u64 = 64 << 20;
/// Until a result shows how large they are.
const FIRST_IN_FLIGHT: u64 = 1024;
/// Inputs made each time before the link is locked.
const STAGED: u64 = 1024;
const STAGED_BYTES: usize = 1 << 20;

type Results = Box<dyn Iterator<Item = Result<Outcome>> + Send>;

pub(crate) struct Map<I> {
    /// Keeps the client alive.
    _session: Session,
    lane: Arc<Lane>,
    /// `None` once they have run out, or one could not be submitted.
    inputs: Option<Box<I>>,
    staged: std::vec::IntoIter<Payload>,
    /// Why the inputs stopped early. It is yielded after the results before it.
    input_error: Option<Error>,
    waiting_for_room: Option<BoxFuture<'static, ()>>,
    deliveries: mpsc::UnboundedReceiver<Delivery>,
    /// Results that arrived out of order, by first ticket.
    early: BTreeMap<Ticket, Results>,
    current: Results,
    submitted: Ticket,
    taken: Ticket,
    window: u64,
}

impl<I: Iterator<Item = Result<Payload>>> Map<I> {
    pub fn new(session: &Session, inputs: I) -> Self {
        let (sender, deliveries) = mpsc::unbounded_channel();
        Self {
            _session: session.clone(),
            lane: Arc::new(session.open_lane(false, move |delivery| drop(sender.send(delivery)))),
            inputs: Some(Box::new(inputs)),
            staged: Vec::new().into_iter(),
            input_error: None,
            waiting_for_room: None,
            deliveries,
            early: BTreeMap::new(),
            current: Box::new(std::iter::empty()),
            submitted: 0,
            taken: 0,
            window: FIRST_IN_FLIGHT,
        }
    }

    /// The caller's iterator runs here, outside the lock.
    fn stage(&mut self) {
        let room = self
            .window
            .saturating_sub(self.submitted - self.taken)
            .min(STAGED) as usize;
        let mut staged = Vec::with_capacity(room);
        let mut bytes = 0;
        while staged.len() < room
            && bytes < STAGED_BYTES
            && let Some(inputs) = &mut self.inputs
        {
            match inputs.next() {
                Some(Ok(input)) => {
                    bytes += flame_core::payload_size(&input);
                    staged.push(input);
                }
                end => {
                    self.inputs = None;
                    self.input_error = end.and_then(Result::err);
                }
            }
        }
        self.staged = staged.into_iter();
    }

    fn top_up(&mut self, context: &mut Context<'_>) {
        while self
            .waiting_for_room
            .as_mut()
            .is_none_or(|room| room.poll_unpin(context).is_ready())
        {
            self.waiting_for_room = None;
            if self.staged.len() == 0 {
                self.stage();
            }
            if self.staged.len() == 0 {
                return;
            }
            if let Err(error) = self
                .lane
                .submit_some(&mut self.staged, |ticket| self.submitted = ticket + 1)
            {
                self.inputs = None;
                self.staged = Vec::new().into_iter();
                self.input_error = Some(error);
            } else if self.staged.len() > 0 {
                let lane = self.lane.clone();
                self.waiting_for_room = Some(async move { lane.room().await }.boxed());
            }
        }
    }

    fn receive(&mut self, delivery: Delivery) {
        let (first, results): (_, Results) = match delivery {
            Delivery::Outcomes(first, outcomes) => {
                let mean = outcomes.iter().map(Outcome::size).sum::<usize>() / outcomes.len().max(1);
                self.window = (MAX_RESULT_BYTES / (mean as u64).max(1)).clamp(16, MAX_IN_FLIGHT);
                (first, Box::new(outcomes.into_iter().map(Ok)))
            }
            // The session is closed or out of reach, so further inputs would only fail too.
            Delivery::Failed(tickets, error) => {
                self.inputs = None;
                self.staged = Vec::new().into_iter();
                self.input_error = Some(error.clone());
                (tickets.start, Box::new(tickets.map(move |_| Err(error.clone()))))
            }
            Delivery::Partial(_) | Delivery::Log(_) => return,
        };
        self.early.insert(first, results);
    }
}

impl<I: Iterator<Item = Result<Payload>>> Stream for Map<I> {
    type Item = Result<Outcome>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        loop {
            if let Some(result) = this.current.next() {
                this.taken += 1;
                return Poll::Ready(Some(result));
            }
            this.top_up(context);
            while let Poll::Ready(Some(delivery)) = this.deliveries.poll_recv(context) {
                this.receive(delivery);
            }
            match this.early.remove(&this.taken) {
                Some(results) => this.current = results,
                None if this.taken == this.submitted && this.inputs.is_none() && this.staged.len() == 0 => {
                    return Poll::Ready(this.input_error.take().map(Err));
                }
                None => return Poll::Pending,
            }
        }
    }
}
