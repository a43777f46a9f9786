//! The one owner of the core. It records first and tells clients afterwards.

use std::time::Duration;

use flame_core::{Cluster, Error, Millis, Record};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::Instant;

use crate::backend::Workers;
use crate::clients::Clients;
use crate::recorder::Recorder;
use crate::routes::Routes;

pub(crate) type Command = Box<dyn FnOnce(&mut Engine) + Send>;

/// Commands taken before their effects go out, so that a flood cannot hold up an answer.
const COMMANDS_PER_TURN: usize = 1024;

pub(crate) struct Engine {
    pub core: Cluster,
    pub now: Millis,
    pub workers: Workers,
    pub clients: Clients,
    pub routes: Routes,
    /// Set while commits fail. New requests are refused with it.
    pub store_error: Option<Error>,
    pub last_request: Millis,
    recorder: Recorder,
    /// What has gathered while the last commit is under way, and what waits for it.
    records: Vec<Record>,
    after_records: Vec<Command>,
    /// What waits for the commit under way, if there is one.
    committing: Option<Vec<Command>>,
}

impl Engine {
    pub fn new(core: Cluster, recorder: Recorder) -> Self {
        let now = flame_wire::now();
        Self {
            core,
            now,
            workers: Workers::default(),
            clients: Clients::default(),
            routes: Routes::default(),
            store_error: None,
            last_request: now,
            recorder,
            records: Vec::new(),
            after_records: Vec::new(),
            committing: None,
        }
    }

    pub async fn run(mut self, mut inbox: UnboundedReceiver<Command>) {
        // The wall clock is read once, so that a step in it cannot expire every lease.
        let (began, began_at) = (Instant::now(), self.now);
        let mut commands = Vec::new();
        let mut alarm = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        loop {
            self.turn();
            let due = self
                .core
                .next_deadline()
                .and_then(|at| began.checked_add(Duration::from_millis(at.saturating_sub(began_at))));
            // An alarm that is too early costs one idle turn; moving it every time would cost more.
            if let Some(due) = due.filter(|due| *due < alarm.deadline() || alarm.is_elapsed()) {
                alarm.as_mut().reset(due);
            }
            tokio::select! {
                biased;
                count = inbox.recv_many(&mut commands, COMMANDS_PER_TURN) => if count == 0 { return },
                () = &mut alarm, if due.is_some() => {}
            }
            self.now = began_at + began.elapsed().as_millis() as u64;
            self.core.advance(self.now);
            commands.drain(..).for_each(|command| command(&mut self));
        }
    }

    /// Runs `then` once everything that has happened so far is durable.
    pub fn after_commit(&mut self, then: impl FnOnce(&mut Engine) + Send + 'static) {
        self.after_records.push(Box::new(then));
    }

    pub fn record(&mut self, record: Record) {
        self.records.push(record);
    }

    pub fn store_failed(&mut self, error: Error) {
        if self.store_error.is_none() {
            tracing::error!("{error}; nothing is acknowledged until a commit succeeds");
        }
        self.store_error = Some(error);
    }

    pub fn committed(&mut self, records: Vec<Record>) {
        if self.store_error.take().is_some() {
            tracing::info!("the store works again");
        }
        // Acceptances go first, since a client learns its tasks' ids from them.
        self.committing.take().into_iter().flatten().for_each(|then| then(self));
        for record in records {
            match record {
                Record::Submitted { session, inputs, .. } => {
                    self.core.submitted_is_durable(self.now, session, inputs.end())
                }
                Record::Finished { session, outcomes, at } => self.deliver(session, &outcomes, at),
                Record::Session(info) if info.ended.is_some() => self.routes.forget(info.key),
                _ => {}
            }
        }
    }

    fn turn(&mut self) {
        loop {
            self.core.schedule(self.now);
            let effects = self.core.take_effects();
            effects
                .orders
                .into_iter()
                .for_each(|(node, instance, order)| self.workers.order(&node, instance, order));
            effects.notices.into_iter().for_each(|notice| self.announce(notice));
            let mut more = false;
            for record in effects.records {
                if let Record::Finished { session, .. } = &record {
                    more |= self.admit_waiting(*session);
                }
                self.records.push(record);
            }
            if more {
                continue;
            }
            if self.committing.is_some() || (self.records.is_empty() && self.after_records.is_empty()) {
                return;
            }
            let waiting = std::mem::take(&mut self.after_records);
            if self.records.is_empty() {
                waiting.into_iter().for_each(|then| then(self));
            } else {
                self.committing = Some(waiting);
                return self.recorder.commit(std::mem::take(&mut self.records));
            }
        }
    }
}
