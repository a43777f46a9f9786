//! The one owner of the core. It records first and tells clients afterwards.

use std::time::Duration;

use flame_core::{Cluster, Effects, Error, Millis, Record};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::Instant;

use crate::access::InstanceKeys;
use crate::backend::Workers;
use crate::clients::Clients;
use crate::orphans::Orphans;
use crate::recorder::{Durability, Recorder};
use crate::routes::Routes;
use crate::statistics::Statistics;
use crate::timeline::Timelines;

pub(crate) type Command = Box<dyn FnOnce(&mut Engine) + Send>;

/// Commands taken before their effects go out, so that a flood cannot hold up an answer.
const COMMANDS_PER_TURN: usize = 1024;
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
    pub statistics: Statistics,
    pub timelines: Timelines,
    /// Set while commits fail. New requests are refused with it.
    pub store_error: Option<Error>,
    pub last_request: Millis,
    recorder: Recorder,
    /// What has gathered while the last commit is under way, and what waits for it.
    records: Vec<Record>,
    after_records: Vec<Command>,
    /// What waits for the commit under way, if there is one.
    committing: Option<Vec<Command>>,
    /// Set while a task is written but not flushed. Nothing is acknowledged meanwhile.
    flush_by: Option<Millis>,
}

impl Engine {
    pub fn new(core: Cluster, recorder: Recorder, orphans: Orphans) -> Self {
        let now = flame_wire::now();
        Self {
            statistics: Statistics::new(&core),
            instance_keys: InstanceKeys::default(),
            timelines: Timelines::default(),
            core,
            now,
            workers: Workers::default(),
            clients: Clients::default(),
            routes: Routes::default(),
            orphans,
            store_error: None,
            last_request: now,
            recorder,
            records: Vec::new(),
            after_records: Vec::new(),
            committing: None,
            flush_by: None,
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
                .into_iter()
                .chain(self.flush_by)
                .min()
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

    /// Closed sessions go first.
    pub fn shorten_history(&mut self) {
        if !self.core.forget_oldest_session() {
            self.recorder.trim();
        }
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
                    self.core.submitted_is_written(self.now, session, inputs.end())
                }
                Record::Finished { session, outcomes, at } => self.deliver(session, &outcomes, at),
                Record::Session(info) if info.ended.is_some() => self.routes.forget(info.key),
                _ => {}
            }
        }
    }

    fn turn(&mut self) {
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

    fn carry_out(&mut self, Effects { records, orders, notices }: Effects) {
        for (node, instance, order) in orders {
            self.workers.order(&node, instance, order, || self.instance_keys.issue(&self.core, instance));
        }
        notices.into_iter().for_each(|notice| self.announce(notice));
        for record in records {
            self.statistics.note(self.now, &record);
            match &record {
                Record::Finished { session, .. } => self.admit_waiting(*session),
                Record::Session(info) => self.admit_waiting(info.key),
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
                    return waiting.into_iter().map(|then| then(self)).count() > 0;
                }
            }
        }
        // A lone quick task runs as soon as it is written, so that one flush serves it and its result.
        if let [Record::Submitted { session, inputs, .. }] = &self.records[..]
            && self.flush_by.is_none()
            && self.core.expects_quick_result(*session)
            && self.recorder.do_if_small(&self.records, Durability::Written)
        {
            self.core.submitted_is_written(self.now, *session, inputs.end());
            self.records.clear();
            self.flush_by = Some(self.now + LONGEST_FLUSH_DELAY);
            return true;
        }
        let records = std::mem::take(&mut self.records);
        (self.committing, self.flush_by) = (Some(std::mem::take(&mut self.after_records)), None);
        // A worker should not wait for a commit to get its orders, and only another thread lets them out meanwhile.
        let is_done = !has_ordered && self.recorder.do_if_small(&records, Durability::Flushed);
        if is_done {
            self.committed(records)
        } else {
            self.recorder.commit(records)
        }
        is_done
    }
}
