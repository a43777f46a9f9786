//! All of a worker's instances: orders in, reports out.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;
use std::sync::Arc;

use flame_wire::native::{HeldInstance, Report, to_worker::Message};
use prost::Message as _;
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep};

use crate::host::Host;
use crate::instance::{self, Event};
use crate::seat::Seat;

/// A report takes no further instances once it is this large.
const FULL_REPORT: usize = 16 << 20;

pub(crate) struct Seats {
    host: Arc<Host>,
    seats: BTreeMap<u64, Seat>,
    /// Seats with something to report, and those in the report that is not yet acknowledged.
    changed: BTreeSet<u64>,
    reported: Vec<u64>,
    /// Where the last full report stopped, so that every seat gets its turn.
    next_to_report: u64,
    events: mpsc::UnboundedReceiver<(u64, Event)>,
    event_sender: mpsc::UnboundedSender<(u64, Event)>,
    alarm: Pin<Box<Sleep>>,
    alarm_is_set: bool,
}

impl Seats {
    pub fn new(host: Arc<Host>) -> Self {
        let (event_sender, events) = mpsc::unbounded_channel();
        Self {
            host,
            seats: BTreeMap::new(),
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
        self.seats.is_empty()
    }

    pub fn obey(&mut self, id: u64, order: Message) {
        if let Message::Start(start) = order {
            let (host, events) = (&self.host, &self.event_sender);
            self.seats.entry(id).or_insert_with(|| instance::start(host.clone(), id, *start, events.clone()));
            return;
        }
        self.with_seat(id, |seat| match order {
            Message::Run(tasks) => seat.run(tasks),
            Message::Recall(_) => seat.recall(),
            Message::Cancel(task) => seat.cancel(task),
            Message::Stop(_) => seat.stop(),
            Message::Start(_) | Message::Welcome(_) | Message::Acknowledged(_) => {}
        });
    }

    pub fn stop_all(&mut self) {
        self.with_every_seat(Seat::stop);
    }

    /// Waits for something to happen to an instance, and deals with it. It is safe to cancel.
    pub async fn tend(&mut self) {
        tokio::select! {
            biased;
            () = &mut self.alarm, if self.alarm_is_set => {
                self.alarm_is_set = false;
                let now = Instant::now();
                self.with_every_seat(|seat| seat.check(now));
            }
            Some((id, event)) = self.events.recv() => self.with_seat(id, |seat| seat.hear(event)),
        }
        while let Ok((id, event)) = self.events.try_recv() {
            self.with_seat(id, |seat| seat.hear(event));
        }
    }

    /// Keeps time limits and exits in hand while `other` runs.
    pub async fn while_detached<T>(&mut self, other: impl Future<Output = T>) -> T {
        let mut other = std::pin::pin!(other);
        loop {
            tokio::select! {
                result = &mut other => return result,
                () = self.tend() => {}
            }
        }
    }

    pub async fn until_all_exited(&mut self) {
        while !self.seats.values().all(Seat::has_exited) {
            self.tend().await;
        }
    }

    pub fn next_report(&mut self) -> Option<Report> {
        let (mut instances, mut size) = (Vec::new(), 0);
        while size < FULL_REPORT
            && let Some(&id) = self.changed.range(self.next_to_report..).next().or(self.changed.first())
        {
            self.with_seat(id, |seat| instances.push(seat.report(id)));
            self.changed.remove(&id);
            self.reported.push(id);
            self.next_to_report = id + 1;
            size += instances.last().map_or(0, |report| report.encoded_len());
        }
        (!instances.is_empty()).then_some(Report { instances })
    }

    pub fn acknowledged(&mut self) {
        for id in std::mem::take(&mut self.reported) {
            if self.seats.get_mut(&id).is_some_and(Seat::acknowledged) {
                self.seats.remove(&id);
                self.changed.remove(&id);
            }
        }
    }

    pub fn connection_lost(&mut self) {
        self.reported.clear();
        self.with_every_seat(Seat::connection_lost);
    }

    /// For a hello. Every seat is then reported on.
    pub fn held(&mut self) -> Vec<HeldInstance> {
        self.changed.extend(self.seats.keys());
        self.seats.iter().map(|(id, seat)| seat.held(*id)).collect()
    }

    fn with_every_seat(&mut self, mut act: impl FnMut(&mut Seat)) {
        for id in self.seats.keys().copied().collect::<Vec<_>>() {
            self.with_seat(id, &mut act);
        }
    }

    fn with_seat(&mut self, id: u64, act: impl FnOnce(&mut Seat)) {
        let Some(seat) = self.seats.get_mut(&id) else { return };
        act(seat);
        if seat.has_news {
            self.changed.insert(id);
        }
        if let Some(due) = seat.next_check.filter(|due| !self.alarm_is_set || *due < self.alarm.deadline()) {
            self.alarm.as_mut().reset(due);
            self.alarm_is_set = true;
        }
    }
}
