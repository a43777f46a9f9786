//! What passes between an instance's account and the task that runs its process.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flame_wire::board::Board;
use flame_wire::native::instance_report::Exit;
use flame_wire::native::{Log, Partial, to_instance};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// How long an interrupted task has to end before its process is killed.
pub(super) const KILL_GRACE: Duration = Duration::from_secs(5);
/// Results and yields of one instance that may be unacknowledged. Beyond it, the instance waits.
const BUDGET: usize = 32 << 20;

/// What an instance tells its account.
pub(crate) enum Event {
    Ready(Arc<Board>, mpsc::UnboundedSender<to_instance::Message>),
    /// There are results on the board.
    Wakeup,
    Results(Bytes, OwnedSemaphorePermit),
    Partial(Partial, OwnedSemaphorePermit),
    Waiting(bool),
    Attributes(flame_wire::v1::ExecutorAttributes),
    /// Its results are not being read, because too many are unacknowledged.
    Blocked(bool),
    Log(Log),
    /// The last event: the process and all that it started are gone.
    Exited(Exit),
}

/// What the account asks of the process itself.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Control {
    Interrupt,
    Kill(&'static str),
    Stop,
}

#[derive(Clone)]
pub(crate) struct Events {
    pub id: u64,
    sender: mpsc::UnboundedSender<(u64, Event)>,
    budget: Arc<Semaphore>,
}

impl Events {
    pub fn new(id: u64, sender: mpsc::UnboundedSender<(u64, Event)>) -> Self {
        Self {
            id,
            sender,
            budget: Arc::new(Semaphore::new(BUDGET)),
        }
    }

    pub fn send(&self, event: Event) {
        let _ = self.sender.send((self.id, event));
    }

    pub async fn send_within_budget(&self, size: usize, event: impl FnOnce(OwnedSemaphorePermit) -> Event) {
        let weight = (size + 256).min(BUDGET) as u32;
        if let Ok(permit) = self.budget.clone().try_acquire_many_owned(weight) {
            return self.send(event(permit));
        }
        self.send(Event::Blocked(true));
        if let Ok(permit) = self.budget.clone().acquire_many_owned(weight).await {
            self.send(event(permit));
        }
        self.send(Event::Blocked(false));
    }
}
