//! The store and its thread. Jobs run in the order sent.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use flame_core::{Error, ErrorCode, Outcome, Record, Result, payload_size};
use flame_store::{Durability, Store};
use flame_wire::lock;
use tokio::sync::oneshot;

use tokio_util::sync::CancellationToken;

const RETRY_PAUSE: Duration = Duration::from_millis(500);
const MEASURE_EVERY: Duration = Duration::from_secs(2);
/// While commits take less than this, a small one is not worth two changes of thread.
const QUICK_COMMIT: Duration = Duration::from_millis(1);
const SMALL_COMMIT_TASKS: usize = 2;
const SMALL_COMMIT_BYTES: usize = 16 << 10;

type Read = Box<dyn FnOnce(&mut dyn Store) + Send>;

/// What the thread tells the engine.
pub(crate) enum StoreEvent {
    Committed(Vec<Record>),
    /// A commit failed, and will be tried again.
    Failed(Error),
    /// The store is larger than [`History::max_bytes`].
    TooLarge,
}

/// How much of the past the store keeps.
pub(crate) struct History {
    pub max_bytes: u64,
    /// An open session's finished tasks are kept at least this long.
    pub min_age: Duration,
}

pub(crate) fn stopping() -> Error {
    ErrorCode::Unavailable.error("the manager is stopping")
}

enum Job {
    Commit(Vec<Record>),
    Read(Read),
    Trim,
    Close(oneshot::Sender<()>),
}

struct Shared {
    /// `None` once it is closed.
    store: Mutex<Option<Box<dyn Store>>>,
    /// Never set for a store across the network.
    last_commit_was_quick: AtomicBool,
    lost: CancellationToken,
}

#[derive(Clone)]
pub(crate) struct StoreHandle {
    jobs: mpsc::Sender<Job>,
    shared: Arc<Shared>,
}

impl StoreHandle {
    /// `tell` says whether anybody still listens.
    pub fn start(
        store: Box<dyn Store>,
        history: History,
        tell: impl Fn(StoreEvent) -> bool + Send + 'static,
    ) -> Result<Self> {
        let (jobs, inbox) = mpsc::channel();
        let shared = Arc::new(Shared {
            store: Mutex::new(Some(store)),
            last_commit_was_quick: false.into(),
            lost: CancellationToken::new(),
        });
        let thread = StoreThread {
            shared: shared.clone(),
            history,
            tell: Box::new(tell),
            untidy: true,
            tidied: Instant::now(),
        };
        std::thread::Builder::new()
            .name("flame-store".into())
            .spawn(move || thread.run(&inbox))
            .map_err(|error| {
                ErrorCode::Internal.error(format!("cannot start the store's thread: {error}"))
            })?;
        Ok(Self { jobs, shared })
    }

    /// The records come back as [`StoreEvent::Committed`].
    pub fn commit(&self, records: Vec<Record>) {
        let _ = self.jobs.send(Job::Commit(records));
    }

    /// Stores the records on the calling thread if that is the quicker way, and says whether it did.
    pub fn do_if_small(&self, records: &[Record], durability: Durability) -> bool {
        if !self.shared.last_commit_was_quick.load(Relaxed) || !is_small(records) {
            return false;
        }
        let Ok(mut locked) = self.shared.store.try_lock() else {
            return false;
        };
        let Some(store) = locked.as_deref_mut() else {
            return false;
        };
        match durability {
            Durability::Written => store.write(records).is_ok(),
            Durability::Flushed => self.shared.timed_commit(store, records).is_ok(),
        }
    }

    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut dyn Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let _ = self
            .jobs
            .send(Job::Read(Box::new(move |store| drop(reply.send(read(store))))));
        answer.await.map_err(|_| stopping())?
    }

    /// Drops some of the oldest finished tasks of open sessions.
    pub fn trim(&self) {
        let _ = self.jobs.send(Job::Trim);
    }

    /// Resolves when the store is of no further use.
    pub async fn lost(&self) {
        self.shared.lost.cancelled().await;
    }

    /// Closes the store, which folds its log into the main file.
    pub async fn close(&self) {
        let (done, closed) = oneshot::channel();
        let _ = self.jobs.send(Job::Close(done));
        let _ = closed.await;
    }
}

fn is_small(records: &[Record]) -> bool {
    let mut tasks = 0;
    let mut bytes = 0;
    for record in records {
        match record {
            Record::Submitted { inputs, .. } => {
                tasks += inputs.items.len();
                bytes += inputs
                    .items
                    .iter()
                    .take(SMALL_COMMIT_TASKS)
                    .map(payload_size)
                    .sum::<usize>();
            }
            Record::Finished { outcomes, .. } => {
                tasks += outcomes.items.len();
                bytes += outcomes
                    .items
                    .iter()
                    .take(SMALL_COMMIT_TASKS)
                    .map(Outcome::size)
                    .sum::<usize>();
            }
            Record::Log(log) => bytes += log.text.len(),
            _ => return false,
        }
        if tasks > SMALL_COMMIT_TASKS || bytes > SMALL_COMMIT_BYTES {
            return false;
        }
    }
    true
}

impl Shared {
    fn timed_commit(&self, store: &mut dyn Store, records: &[Record]) -> Result<()> {
        let began = Instant::now();
        let committed = store.commit(records);
        let was_quick = committed.is_ok() && store.is_embedded() && began.elapsed() < QUICK_COMMIT;
        self.last_commit_was_quick.store(was_quick, Relaxed);
        committed
    }
}

struct StoreThread {
    shared: Arc<Shared>,
    history: History,
    tell: Box<dyn Fn(StoreEvent) -> bool + Send>,
    /// There may be rows to free, or more history than the limit allows.
    untidy: bool,
    tidied: Instant,
}

impl StoreThread {
    fn run(mut self, inbox: &mpsc::Receiver<Job>) {
        let shared = self.shared.clone();
        loop {
            // Tidying waits for a pause, but under constant load it still happens now and then.
            let pause = if self.untidy {
                Duration::ZERO
            } else {
                MEASURE_EVERY.saturating_sub(self.tidied.elapsed())
            };
            let job = match (self.tidied.elapsed() < 2 * MEASURE_EVERY).then(|| inbox.recv_timeout(pause)) {
                Some(Ok(job)) => Some(job),
                Some(Err(RecvTimeoutError::Timeout)) | None => None,
                Some(Err(RecvTimeoutError::Disconnected)) => return,
            };
            let mut slot = lock(&shared.store);
            if shared.lost.is_cancelled() {
                return;
            }
            let Some(store) = slot.as_deref_mut() else { return };
            match job {
                None => self.tidy(store),
                Some(Job::Commit(records)) => self.commit(store, records),
                Some(Job::Read(read)) => read(store),
                Some(Job::Trim) => {
                    let before = flame_wire::now().saturating_sub(self.history.min_age.as_millis() as u64);
                    match store.trim(before) {
                        Ok(found_some) => self.untidy |= found_some,
                        Err(error) => self.complain(&error),
                    }
                }
                Some(Job::Close(done)) => {
                    *slot = None;
                    return drop(done);
                }
            }
        }
    }

    /// Tries until it works: giving up would lose accepted work, and the cause is often a full disk.
    fn commit(&mut self, store: &mut dyn Store, records: Vec<Record>) {
        while let Err(error) = self.shared.timed_commit(store, &records) {
            if error.code == ErrorCode::Unavailable {
                return self.complain(&error);
            }
            if !(self.tell)(StoreEvent::Failed(error)) {
                return;
            }
            std::thread::sleep(RETRY_PAUSE);
        }
        self.untidy |= records.iter().any(|record| match record {
            Record::Session(info) => info.ended.is_some(),
            other => matches!(other, Record::SessionRemoved(_)),
        });
        (self.tell)(StoreEvent::Committed(records));
    }

    fn tidy(&mut self, store: &mut dyn Store) {
        self.tidied = Instant::now();
        self.untidy = match store.tidy() {
            Ok(has_more) => has_more,
            Err(error) => {
                self.complain(&error);
                false
            }
        };
        if !self.untidy && store.size().is_ok_and(|size| size > self.history.max_bytes) {
            (self.tell)(StoreEvent::TooLarge);
        }
    }

    fn complain(&self, error: &Error) {
        tracing::warn!("{error}");
        if error.code == ErrorCode::Unavailable {
            self.shared.lost.cancel();
        }
    }
}
