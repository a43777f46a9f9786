//! The native clients that are attached, and the messages on their way to them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flame_core::SessionNumber;
use flame_wire::native::{ToClient, to_client::Message};
use futures_util::Stream;
use tokio::sync::{Notify, mpsc};

/// A client this far behind misses logs and yields, and its replays pause.
const BEHIND_BYTES: usize = 16 << 20;
/// A client this far behind is cut off. It loses nothing: when it is back, the store has its results.
const MAX_BYTES: usize = 96 << 20;

pub(crate) type ClientId = u64;

/// One stream to a client.
#[derive(Clone)]
pub(crate) struct Outbox {
    messages: mpsc::UnboundedSender<Option<ToClient>>,
    backlog: Arc<Backlog>,
}

#[derive(Default)]
struct Backlog {
    bytes: AtomicUsize,
    shrank: Notify,
}

fn weight(message: &ToClient) -> usize {
    let content = match &message.message {
        Some(Message::Outcomes(run)) => run.packed.len(),
        Some(Message::Partial(partial)) => partial.data.len(),
        Some(Message::Log(log)) => log.text.len(),
        _ => 0,
    };
    size_of::<ToClient>() + content
}

impl Outbox {
    pub fn new() -> (Self, impl Stream<Item = ToClient>) {
        let (messages, mut inbox) = mpsc::unbounded_channel();
        let backlog = Arc::new(Backlog::default());
        let outbox = Self {
            messages,
            backlog: backlog.clone(),
        };
        let stream = futures_util::stream::poll_fn(move |context| {
            inbox.poll_recv(context).map(|next| {
                let message = next.flatten()?;
                if backlog.bytes.fetch_sub(weight(&message), Relaxed) >= BEHIND_BYTES {
                    backlog.shrank.notify_waiters();
                }
                Some(message)
            })
        });
        (outbox, stream)
    }

    pub fn send(&self, session: SessionNumber, message: Message) {
        let message = ToClient {
            session: session.0,
            message: Some(message),
        };
        let before = self.backlog.bytes.fetch_add(weight(&message), Relaxed);
        // Once it has been over the limit nothing more gets through, so the stream never has a gap.
        let _ = self.messages.send((before < MAX_BYTES).then_some(message));
    }

    pub fn close(&self) {
        let _ = self.messages.send(None);
    }

    pub async fn closed(&self) {
        self.messages.closed().await;
    }

    pub async fn wait_for_room(&self) {
        loop {
            // Made before the check, so that a change just after it is not missed.
            let shrank = self.backlog.shrank.notified();
            if !self.is_behind() {
                return;
            }
            shrank.await;
        }
    }

    fn is_behind(&self) -> bool {
        self.backlog.bytes.load(Relaxed) >= BEHIND_BYTES
    }
}

#[derive(Default)]
pub(crate) struct Clients(HashMap<ClientId, Outbox>);

impl Clients {
    pub fn attach(&mut self, client: ClientId, outbox: Outbox) {
        if let Some(replaced) = self.0.insert(client, outbox) {
            replaced.close();
        }
    }

    /// Says whether that was the client's current stream.
    pub fn detach(&mut self, client: ClientId, outbox: &Outbox) -> bool {
        let is_current = self.is_current(client, outbox);
        if is_current {
            self.0.remove(&client);
        }
        is_current
    }

    pub fn is_current(&self, client: ClientId, outbox: &Outbox) -> bool {
        self.0
            .get(&client)
            .is_some_and(|current| Arc::ptr_eq(&current.backlog, &outbox.backlog))
    }

    pub fn is_attached(&self, client: ClientId) -> bool {
        self.0.contains_key(&client)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn send(&self, client: ClientId, session: SessionNumber, message: Message) {
        if let Some(outbox) = self.0.get(&client) {
            outbox.send(session, message);
        }
    }

    pub fn send_if_keeping_up(&self, client: ClientId, session: SessionNumber, message: Message) {
        if let Some(outbox) = self.0.get(&client)
            && !outbox.is_behind()
        {
            outbox.send(session, message);
        }
    }
}
