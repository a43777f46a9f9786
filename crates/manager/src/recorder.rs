//! The store and its thread. Jobs run in the order sent.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use flame_core::{ErrorCode, Outcome, Record, Result, payload_size};
use flame_store::Store;
use flame_wire::lock;
use tokio::sync::{mpsc::UnboundedSender, oneshot};

use tokio_util::sync::CancellationToken;

use crate::engine::{Command, Engine};

const RETRY_PAUSE: Duration = Duration::from_millis(500);
const MEASURE_EVERY: Duration = Duration::from_secs(2);
/// While commits take less than this, a small one is not worth two changes of thread.
const QUICK_COMMIT: Duration = Duration::from_millis(1);
const SMALL_COMMIT_TASKS: usize = 2;
const SMALL_COMMIT_BYTES: usize = 16 << 10;

type Read = Box<dyn FnOnce(&mut dyn Store) + Send>;

pub(crate) enum Durability {
    Written,
    Flushed,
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
pub(crate) struct Recorder {
    jobs: mpsc::Sender<Job>,
    shared: Arc<Shared>,
}

impl Recorder {
    pub fn start(
        store: Box<dyn Store>,
        (max_history, min_history): (u64, Duration),
        engine: UnboundedSender<Command>,
    ) -> Result<Self> {
        let (jobs, inbox) = mpsc::channel();
        let shared = Arc::new(Shared {
            store: Mutex::new(Some(store)),
            last_commit_was_quick: false.into(),
            lost: CancellationToken::new(),
        });
        let thread = StoreThread {
            shared: shared.clone(),
            max_history,
            min_history,
            engine,
            untidy: true,
            tidied: Instant::now(),
        };
        std::thread::Builder::new().name("flame-store".into()).spawn(move || thread.run(&inbox)).map_err(
            |error| ErrorCode::Internal.error(format!("cannot start the store's thread: {error}")),
        )?;
        Ok(Self { jobs, shared })
    }

    /// The records come back through [`Engine::committed`].
    pub fn commit(&self, records: Vec<Record>) {
        let _ = self.jobs.send(Job::Commit(records));
    }

    /// Stores the records on the calling thread if that is the quicker way, and says whether it did.
    pub fn do_if_small(&self, records: &[Record], durability: Durability) -> bool {
        let (mut tasks, mut bytes) = (0, 0);
        let is_small = |record: &Record| {
            match record {
                Record::Submitted { inputs, .. } => {
                    tasks += inputs.items.len();
                    bytes += inputs.items.iter().take(SMALL_COMMIT_TASKS).map(payload_size).sum::<usize>();
                }
                Record::Finished { outcomes, .. } => {
                    tasks += outcomes.items.len();
                    bytes += outcomes.items.iter().take(SMALL_COMMIT_TASKS).map(Outcome::size).sum::<usize>();
                }
                Record::Log(log) => bytes += log.text.len(),
                _ => return false,
            }
            tasks <= SMALL_COMMIT_TASKS && bytes <= SMALL_COMMIT_BYTES
        };
        self.shared.last_commit_was_quick.load(Relaxed)
            && records.iter().all(is_small)
            && self.shared.store.try_lock().is_ok_and(|mut store| {
                store.as_deref_mut().is_some_and(|store| match durability {
                    Durability::Written => store.write(records).is_ok(),
                    Durability::Flushed => self.shared.timed_commit(store, records).is_ok(),
                })
            })
    }

    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut dyn Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let _ = self.jobs.send(Job::Read(Box::new(move |store| drop(reply.send(read(store))))));
        answer.await.map_err(|_| crate::handle::stopping())?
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

impl Shared {
    fn timed_commit(&self, store: &mut dyn Store, records: &[Record]) -> Result<()> {
        let began = Instant::now();
        let committed = store.commit(records);
        self.last_commit_was_quick
            .store(committed.is_ok() && store.is_embedded() && began.elapsed() < QUICK_COMMIT, Relaxed);
        committed
    }
}

struct StoreThread {
    shared: Arc<Shared>,
    max_history: u64,
    min_history: Duration,
    engine: UnboundedSender<Command>,
    /// There may be rows to free, or more history than the limit allows.
    untidy: bool,
    tidied: Instant,
}

impl StoreThread {
    fn run(mut self, inbox: &mpsc::Receiver<Job>) {
        let shared = self.shared.clone();
        loop {
            // Tidying waits for a pause, but under constant load it still gets a turn now and then.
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
            let Some(store) = slot.as_deref_mut().filter(|_| !shared.lost.is_cancelled()) else { return };
            match job {
                None => self.tidy(store),
                Some(Job::Commit(records)) => self.commit(store, records),
                Some(Job::Read(read)) => read(store),
                Some(Job::Trim) => {
                    let before = flame_wire::now().saturating_sub(self.min_history.as_millis() as u64);
                    self.untidy |=
                        store.trim(before).inspect_err(|error| self.complain(error)).unwrap_or(false);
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
            if !self.tell(move |engine| engine.store_failed(error)) {
                return;
            }
            std::thread::sleep(RETRY_PAUSE);
        }
        self.untidy |= records.iter().any(|record| match record {
            Record::Session(info) => info.ended.is_some(),
            other => matches!(other, Record::SessionRemoved(_)),
        });
        self.tell(move |engine| engine.committed(records));
    }

    fn tidy(&mut self, store: &mut dyn Store) {
        self.tidied = Instant::now();
        self.untidy = store.tidy().inspect_err(|error| self.complain(error)).unwrap_or(false);
        if !self.untidy && store.size().is_ok_and(|size| size > self.max_history) {
            self.tell(Engine::shorten_history);
        }
    }

    fn complain(&self, error: &flame_core::Error) {
        tracing::warn!("{error}");
        if error.code == ErrorCode::Unavailable {
            self.shared.lost.cancel();
        }
    }

    fn tell(&self, command: impl FnOnce(&mut Engine) + Send + 'static) -> bool {
        self.engine.send(Box::new(command)).is_ok()
    }
}
