//! All of a worker's instances: orders in, reports out.

mod account;
pub(crate) mod events;
mod life;
pub(crate) mod protocol;
mod relay;

use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;
use std::sync::Arc;

use flame_wire::native::{ExistingInstance, Report, Start, to_worker::Message};
use prost::Message as _;
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep};

use self::account::Account;
use self::events::{Event, Events};
use self::life::Life;
use crate::launch::{Assignment, Launcher};
use crate::peers::Peers;

/// A report takes no further instances once it is this large.
const FULL_REPORT: usize = 16 << 20;

pub(crate) struct Instances {
    launcher: Arc<Launcher>,
    peers: Arc<Peers>,
    accounts: BTreeMap<u64, Account>,
    /// Instances with something to report, and those in the report that is not yet acknowledged.
    changed: BTreeSet<u64>,
    reported: Vec<u64>,
    /// Where the last full report stopped, so that no instance is passed over.
    next_to_report: u64,
    events: mpsc::UnboundedReceiver<(u64, Event)>,
    event_sender: mpsc::UnboundedSender<(u64, Event)>,
    alarm: Pin<Box<Sleep>>,
    alarm_is_set: bool,
}

impl Instances {
    pub fn new(launcher: Arc<Launcher>, peers: Arc<Peers>) -> Self {
        let (event_sender, events) = mpsc::unbounded_channel();
        Self {
            launcher,
            peers,
            accounts: BTreeMap::new(),
            changed: BTreeSet::new(),
            reported: Vec::new(),
            next_to_report: 0,
            events,
            event_sender,
            alarm: Box::pin(tokio::time::sleep_until(Instant::now())),
            alarm_is_set: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.accounts.is_empty()
    }

    pub fn obey(&mut self, id: u64, order: Message) {
        if let Message::Start(start) = order {
            return self.start(id, *start);
        }
        self.with_account(id, |account| match order {
            Message::Run(tasks) => account.run(tasks),
            Message::Recall(_) => account.recall(),
            Message::Cancel(task) => account.cancel(task),
            Message::Stop(_) => account.stop(),
            Message::Start(_) | Message::Welcome(_) | Message::Acknowledged(_) => {}
        });
    }

    fn start(&mut self, id: u64, start: Start) {
        if self.accounts.contains_key(&id) {
            return;
        }
        let assignment = Assignment {
            application: start.application.unwrap_or_default().into(),
            session: start.session.unwrap_or_default().into(),
            gpus: start.gpus,
            credential: start.credential,
        };
        let (control, controls) = mpsc::unbounded_channel();
        self.accounts.insert(id, Account::new(&assignment, control));
        let life = Life {
            launcher: self.launcher.clone(),
            peers: self.peers.clone(),
            assignment,
            events: Events::new(id, self.event_sender.clone()),
            controls,
        };
        tokio::spawn(life.run());
    }

    pub fn stop_all(&mut self) {
        self.with_every_account(Account::stop);
    }

    /// Waits for something to happen to an instance, and deals with it. It is safe to cancel.
    pub async fn handle_next(&mut self) {
        tokio::select! {
            biased;
            () = &mut self.alarm, if self.alarm_is_set => {
                self.alarm_is_set = false;
                let now = Instant::now();
                self.with_every_account(|account| account.check(now));
            }
            Some((id, event)) = self.events.recv() => self.with_account(id, |account| account.hear(event)),
        }
        while let Ok((id, event)) = self.events.try_recv() {
            self.with_account(id, |account| account.hear(event));
        }
    }

    /// Keeps time limits and exits in hand while `other` runs.
    pub async fn while_detached<T>(&mut self, other: impl Future<Output = T>) -> T {
        let mut other = std::pin::pin!(other);
        loop {
            tokio::select! {
                result = &mut other => return result,
                () = self.handle_next() => {}
            }
        }
    }

    pub async fn until_all_exited(&mut self) {
        while !self.accounts.values().all(Account::has_exited) {
            self.handle_next().await;
        }
    }

    pub fn next_report(&mut self) -> Option<Report> {
        let mut instances = Vec::new();
        let mut size = 0;
        while size < FULL_REPORT
            && let Some(&id) = self
                .changed
                .range(self.next_to_report..)
                .next()
                .or(self.changed.first())
        {
            self.with_account(id, |account| instances.push(account.report(id)));
            self.changed.remove(&id);
            self.reported.push(id);
            self.next_to_report = id + 1;
            size += instances.last().map_or(0, |report| report.encoded_len());
        }
        (!instances.is_empty()).then_some(Report { instances })
    }

    pub fn acknowledged(&mut self) {
        for id in std::mem::take(&mut self.reported) {
            if self.accounts.get_mut(&id).is_some_and(Account::acknowledged) {
                self.accounts.remove(&id);
                self.changed.remove(&id);
            }
        }
    }

    pub fn connection_lost(&mut self) {
        self.reported.clear();
        self.with_every_account(Account::connection_lost);
    }

    /// For a hello. Every instance is then reported on.
    pub fn describe(&mut self) -> Vec<ExistingInstance> {
        self.changed.extend(self.accounts.keys());
        self.accounts
            .iter()
            .map(|(id, account)| account.describe(*id))
            .collect()
    }

    fn with_every_account(&mut self, mut act: impl FnMut(&mut Account)) {
        for id in self.accounts.keys().copied().collect::<Vec<_>>() {
            self.with_account(id, &mut act);
        }
    }

    fn with_account(&mut self, id: u64, act: impl FnOnce(&mut Account)) {
        let Some(account) = self.accounts.get_mut(&id) else {
            return;
        };
        act(account);
        if account.has_news() {
            self.changed.insert(id);
        }
        if let Some(due) = account
            .next_check()
            .filter(|due| !self.alarm_is_set || *due < self.alarm.deadline())
        {
            self.alarm.as_mut().reset(due);
            self.alarm_is_set = true;
        }
    }
}
