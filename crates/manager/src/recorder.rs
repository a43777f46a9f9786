//! The store's thread. Jobs run in the order sent, so a read sees every earlier commit.

use std::sync::mpsc::{self, TryRecvError};
use std::time::Duration;

use flame_core::{ErrorCode, Record, Result};
use flame_store::Store;
use tokio::sync::{mpsc::UnboundedSender, oneshot};

use crate::engine::{Command, Engine};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

type Read = Box<dyn FnOnce(&mut dyn Store) + Send>;

enum Job {
    Commit(Vec<Record>),
    Read(Read),
    Close(oneshot::Sender<()>),
}

#[derive(Clone)]
pub(crate) struct Recorder(mpsc::Sender<Job>);

impl Recorder {
    pub fn start(store: Box<dyn Store>, max_history: u64, engine: UnboundedSender<Command>) -> Result<Self> {
        let (jobs, inbox) = mpsc::channel();
        let thread = StoreThread { store, max_history, engine, untidy: true };
        std::thread::Builder::new().name("flame-store".into()).spawn(move || thread.run(&inbox)).map_err(
            |error| ErrorCode::Internal.error(format!("cannot start the store's thread: {error}")),
        )?;
        Ok(Self(jobs))
    }

    /// The records come back through [`Engine::committed`].
    pub fn commit(&self, records: Vec<Record>) {
        let _ = self.0.send(Job::Commit(records));
    }

    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut dyn Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let _ = self.0.send(Job::Read(Box::new(move |store| drop(reply.send(read(store))))));
        answer.await.map_err(|_| crate::handle::stopping())?
    }

    /// Closes the store, which folds its log into the main file.
    pub async fn close(&self) {
        let (done, closed) = oneshot::channel();
        let _ = self.0.send(Job::Close(done));
        let _ = closed.await;
    }
}

struct StoreThread {
    store: Box<dyn Store>,
    max_history: u64,
    engine: UnboundedSender<Command>,
    /// A session has ended or been removed since the store was last tidied and measured.
    untidy: bool,
}

impl StoreThread {
    fn run(mut self, inbox: &mpsc::Receiver<Job>) {
        loop {
            let job = match inbox.try_recv() {
                Err(TryRecvError::Empty) if self.untidy => {
                    self.tidy();
                    continue;
                }
                Err(_) => inbox.recv().ok(),
                Ok(job) => Some(job),
            };
            match job {
                Some(Job::Commit(records)) => self.commit(records),
                Some(Job::Read(read)) => read(&mut *self.store),
                Some(Job::Close(done)) => {
                    drop(self.store);
                    return drop(done);
                }
                None => return,
            }
        }
    }

    /// Tries until it works: giving up would lose accepted work, and the cause is often a full disk.
    fn commit(&mut self, records: Vec<Record>) {
        while let Err(error) = self.store.commit(&records) {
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

    fn tidy(&mut self) {
        self.untidy = self.store.tidy().inspect_err(|error| tracing::warn!("{error}")).unwrap_or(false);
        if !self.untidy && self.store.size().is_ok_and(|size| size > self.max_history) {
            self.tell(|engine| {
                engine.core.forget_oldest_session();
            });
        }
    }

    fn tell(&self, command: impl FnOnce(&mut Engine) + Send + 'static) -> bool {
        self.engine.send(Box::new(command)).is_ok()
    }
}
