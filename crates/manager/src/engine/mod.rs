//! The one task that has the core. It records first and tells clients afterwards.

mod clients;
mod instance_keys;
mod orphans;
mod routes;
mod shared_sessions;
mod statistics;
mod timeline;
mod workers;

use std::time::Duration;

use flame_core::{Cluster, Effects, Error, Millis, Record};
use flame_store::Durability;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::Instant;

use self::clients::Clients;
pub(crate) use self::clients::{ClientId, Outbox};
use self::instance_keys::InstanceKeys;
pub(crate) use self::instance_keys::{digest, is_instance_key, new_secret};
use self::orphans::Orphans;
pub(crate) use self::orphans::start_deleting_orphans;
use self::routes::Routes;
pub(crate) use self::routes::Watcher;
use self::shared_sessions::SharedSessions;
use self::statistics::Statistics;
pub use self::statistics::{Latencies, Second, Totals};
pub use self::timeline::Span;
use self::timeline::Timelines;
use self::workers::Workers;
use crate::store::{StoreEvent, StoreHandle};

pub(crate) type Command = Box<dyn FnOnce(&mut Engine) + Send>;

/// Commands taken before their effects go out, so that a flood cannot hold up an answer.
const COMMANDS_PER_STEP: usize = 1024;
/// How long a flush waits for a result that was expected at once.
const LONGEST_FLUSH_DELAY: Millis = 2;

pub(crate) struct Engine {
    pub core: Cluster,
    pub now: Millis,
    pub workers: Workers,
    pub clients: Clients,
    pub routes: Routes,
    pub orphans: Orphans,
    pub instance_keys: InstanceKeys,
    pub shared_sessions: SharedSessions,
    pub statistics: Statistics,
    pub timelines: Timelines,
    /// Set while commits fail. New requests are refused with it.
    pub store_error: Option<Error>,
    pub last_request: Millis,
    store: StoreHandle,
    /// What has gathered while the last commit is under way, and what waits for it.
    records: Vec<Record>,
    after_records: Vec<Command>,
    /// What waits for the commit under way, if there is one.
    committing: Option<Vec<Command>>,
    /// Set while a task is written but not flushed. Nothing is acknowledged meanwhile.
    flush_by: Option<Millis>,
}

impl Engine {
    pub fn new(core: Cluster, store: StoreHandle, orphans: Orphans) -> Self {
        let now = flame_wire::now();
        Self {
            statistics: Statistics::new(&core),
            instance_keys: InstanceKeys::default(),
            shared_sessions: SharedSessions::default(),
            timelines: Timelines::default(),
            core,
            now,
            workers: Workers::default(),
            clients: Clients::default(),
            routes: Routes::default(),
            orphans,
            store_error: None,
            last_request: now,
            store,
            records: Vec::new(),
            after_records: Vec::new(),
            committing: None,
            flush_by: None,
        }
    }

    pub async fn run(mut self, mut inbox: UnboundedReceiver<Command>) {
        // The wall clock is read once, so that a step in it cannot expire every lease.
        let began = Instant::now();
        let began_at = self.now;
        let mut commands = Vec::new();
        let mut alarm = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        loop {
            self.step();
            let deadline = self.core.next_deadline().into_iter().chain(self.flush_by).min();
            let due =
                deadline.and_then(|at| began.checked_add(Duration::from_millis(at.saturating_sub(began_at))));
            // An alarm that is too early costs one idle step; moving it every time would cost more.
            if let Some(due) = due.filter(|due| *due < alarm.deadline() || alarm.is_elapsed()) {
                alarm.as_mut().reset(due);
            }
            tokio::select! {
                biased;
                count = inbox.recv_many(&mut commands, COMMANDS_PER_STEP) => if count == 0 { return },
                () = &mut alarm, if due.is_some() => {}
            }
            self.now = began_at + began.elapsed().as_millis() as u64;
            self.core.advance(self.now);
            for command in commands.drain(..) {
                command(&mut self);
            }
        }
    }

    /// Runs `then` once everything that has happened so far is durable.
    pub fn after_commit(&mut self, then: impl FnOnce(&mut Engine) + Send + 'static) {
        self.after_records.push(Box::new(then));
    }

    pub fn record(&mut self, record: Record) {
        self.records.push(record);
    }

    pub fn hear_store(&mut self, event: StoreEvent) {
        match event {
            StoreEvent::Committed(records) => self.committed(records),
            StoreEvent::Failed(error) => self.store_failed(error),
            StoreEvent::TooLarge => self.shorten_history(),
        }
    }

    /// Closed sessions go first.
    fn shorten_history(&mut self) {
        if !self.core.forget_oldest_session() {
            self.store.trim();
        }
    }

    fn store_failed(&mut self, error: Error) {
        if self.store_error.is_none() {
            tracing::error!("{error}; nothing is acknowledged until a commit succeeds");
        }
        self.store_error = Some(error);
    }

    fn committed(&mut self, records: Vec<Record>) {
        if self.store_error.take().is_some() {
            tracing::info!("the store works again");
        }
        // Acceptances go first, since a client learns its tasks' ids from them.
        for then in self.committing.take().unwrap_or_default() {
            then(self);
        }
        for record in records {
            match record {
                Record::Submitted { session, inputs, .. } => {
                    self.core.submitted_is_written(self.now, session, inputs.end())
                }
                Record::Finished {
                    session,
                    outcomes,
                    at,
                } => self.deliver(session, &outcomes, at),
                Record::Session(info) if info.ended.is_some() => self.routes.forget(info.number),
                _ => {}
            }
        }
    }

    /// Schedules, carries out the effects and commits, until there is nothing to do but wait.
    fn step(&mut self) {
        let mut has_ordered = false;
        loop {
            self.core.schedule(self.now);
            let effects = self.core.take_effects();
            if !effects.is_empty() {
                has_ordered |= !effects.orders.is_empty();
                self.carry_out(effects);
            } else if self.committing.is_some() || !self.commit(has_ordered) {
                return;
            }
        }
    }

    fn carry_out(
        &mut self,
        Effects {
            records,
            orders,
            notices,
        }: Effects,
    ) {
        for (node, instance, order) in orders {
            self.workers.order(&node, instance, order, || {
                self.instance_keys.issue(&self.core, instance)
            });
        }
        for notice in notices {
            self.announce(notice);
        }
        for record in records {
            self.statistics.note(self.now, &record);
            match &record {
                Record::Finished { session, .. } => self.admit_waiting(*session),
                Record::Session(info) => self.admit_waiting(info.number),
                _ => {}
            }
            self.records.push(record);
        }
    }

    /// Starts the next commit, if one is due, and says whether anything has happened already.
    fn commit(&mut self, has_ordered: bool) -> bool {
        if self.records.is_empty() {
            match self.flush_by {
                Some(due) if self.now < due => return false,
                Some(_) => {}
                None => {
                    let waiting = std::mem::take(&mut self.after_records);
                    let has_any = !waiting.is_empty();
                    for then in waiting {
                        then(self);
                    }
                    return has_any;
                }
            }
        }
        // A lone quick task runs as soon as it is written, so that one flush serves it and its result.
        if let [Record::Submitted { session, inputs, .. }] = &self.records[..]
            && self.flush_by.is_none()
            && self.core.expects_quick_result(*session)
            && self.store.do_if_small(&self.records, Durability::Written)
        {
            self.core.submitted_is_written(self.now, *session, inputs.end());
            self.records.clear();
            self.flush_by = Some(self.now + LONGEST_FLUSH_DELAY);
            return true;
        }
        let records = std::mem::take(&mut self.records);
        self.committing = Some(std::mem::take(&mut self.after_records));
        self.flush_by = None;
        // A worker should not wait for a commit to get its orders, and only another thread lets them out
        // meanwhile.
        let is_done = !has_ordered && self.store.do_if_small(&records, Durability::Flushed);
        if is_done {
            self.committed(records)
        } else {
            self.store.commit(records)
        }
        is_done
    }
}
