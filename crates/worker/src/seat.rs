//! The worker's account of one instance: which tasks it holds, and what the manager has yet to hear.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flame_core::packed::{self, MAX_ITEMS};
use flame_core::{Outcome, Payload, Resources, Run, Status, TaskId, TaskState, check_payload};
use flame_wire::board::Board;
use flame_wire::frame::TaskResult;
use flame_wire::native::instance_report::Exit;
use flame_wire::native::{self, HeldInstance, InstanceReport, Log, Tasks, Work, to_instance};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::Instant;

use crate::instance::{Assignment, Control, Event};

/// How often a working instance is looked at, until its task is known to be a long one.
const GLANCE: Duration = Duration::from_millis(10);
/// While an instance has a line of tasks, its results go at the first glance this long after its last report.
const REPORT_PAUSE: Duration = Duration::from_millis(18);
/// A task that has run this long holds up those sent ahead, so they are taken back.
const STALL: Duration = Duration::from_millis(20);
/// How long an interrupted task has to end before its process is killed.
pub(crate) const KILL_GRACE: Duration = Duration::from_secs(5);
/// Output kept while the manager is away.
const MAX_UNSENT_LOGS: usize = 2 << 20;
const LOG_CHUNK: usize = 32 << 10;
/// Affinity keys that one instance may hold. Further ones are ignored.
const MAX_KEYS: usize = 4096;
const RUN_BYTES: usize = 4 << 20;

/// A task that has been seen running.
struct Running {
    task: TaskId,
    since: Instant,
    stopping: Option<Stopping>,
}

struct Stopping {
    /// What it ends with, whatever it reports. With `None` it is run again elsewhere.
    outcome: Option<Outcome>,
    kill_at: Instant,
}

/// Outcomes that the manager has not acknowledged, and the instance's budget that they use.
#[derive(Default)]
struct Unsettled {
    outcomes: Vec<(TaskId, Outcome)>,
    permits: Vec<OwnedSemaphorePermit>,
}

pub(crate) struct Seat {
    pub has_news: bool,
    pub next_check: Option<Instant>,
    session: u64,
    reserved: Resources,
    gpus: Vec<u32>,
    credential: String,
    keys: HashSet<Bytes>,
    has_new_keys: bool,
    timeout: Option<Duration>,
    /// Until the instance is ready, it has none and is sent nothing.
    link: Option<(Arc<Board>, mpsc::UnboundedSender<to_instance::Message>)>,
    control: mpsc::UnboundedSender<Control>,
    is_stopping: bool,
    /// Time spent waiting for the manager does not count against a task.
    held_up_since: Option<Instant>,
    /// Unfinished tasks and their turns, in the order sent.
    held: VecDeque<(u64, TaskId)>,
    turns: u64,
    /// It has taken no task since its last recall.
    is_recalled: bool,
    running: Vec<Running>,
    /// The next report, apart from its outcomes. Its flags are the instance's current state.
    draft: InstanceReport,
    unsent_log_bytes: usize,
    fresh: Unsettled,
    reported: Unsettled,
    reported_at: Instant,
    exit_is_reported: bool,
}

impl Seat {
    pub fn new(
        Assignment { session, gpus, credential, .. }: &Assignment,
        control: mpsc::UnboundedSender<Control>,
    ) -> Self {
        Self {
            has_news: false,
            next_check: None,
            session: session.key.0,
            reserved: session.reserved(),
            gpus: gpus.clone(),
            credential: credential.clone(),
            keys: HashSet::new(),
            has_new_keys: false,
            // A year is as good as no limit, and cannot overflow a deadline.
            timeout: session.spec.timeout_ms.filter(|ms| *ms < 365 * 86_400_000).map(Duration::from_millis),
            link: None,
            control,
            is_stopping: false,
            held_up_since: None,
            held: VecDeque::new(),
            turns: 0,
            is_recalled: false,
            running: Vec::new(),
            draft: InstanceReport { session_id: session.id.clone(), ..Default::default() },
            unsent_log_bytes: 0,
            fresh: Unsettled::default(),
            reported: Unsettled::default(),
            reported_at: Instant::now(),
            exit_is_reported: false,
        }
    }

    pub fn has_exited(&self) -> bool {
        self.draft.exit.is_some()
    }

    pub fn run(&mut self, tasks: Tasks) {
        // The manager takes back what a departed instance held when it hears of the exit.
        let Some((_, instance)) = self.link.as_ref().filter(|_| !self.is_stopping) else { return };
        if tasks.recalls < self.draft.recalls {
            return;
        }
        self.is_recalled = false;
        for run in tasks.runs {
            let ids = run.first..run.first + packed::count::<Payload>(run.packed.clone());
            let _ =
                instance.send(to_instance::Message::Work(Work { first_turn: self.turns, run: Some(run) }));
            self.held.extend((self.turns..).zip(ids.clone()));
            self.turns += ids.end - ids.start;
        }
        self.defer_bell();
        self.glance_soon();
    }

    pub fn recall(&mut self) {
        let Some((board, _)) = &self.link else { return };
        let first_unclaimed = board.recall(self.turns);
        let started = self.held.partition_point(|(turn, _)| *turn < first_unclaimed);
        if started < self.held.len() {
            self.held.truncate(started);
            self.is_recalled = true;
            self.draft.recalls += 1;
            self.has_news = true;
        }
    }

    pub fn cancel(&mut self, task: TaskId) {
        self.recall();
        self.observe(Instant::now());
        self.interrupt(task, Some(Outcome::cancelled()));
    }

    pub fn stop(&mut self) {
        if std::mem::replace(&mut self.is_stopping, true) {
            return;
        }
        self.recall();
        self.observe(Instant::now());
        for (_, task) in self.held.clone() {
            self.interrupt(task, None);
        }
        self.tell(to_instance::Message::Leave(native::Empty {}));
        let _ = self.control.send(Control::Stop);
    }

    pub fn hear(&mut self, event: Event) {
        self.has_news = true;
        match event {
            Event::Ready(board, instance) => {
                self.link = Some((board, instance));
                self.draft.ready = true;
            }
            Event::Bell => {}
            Event::Results(results, permit) => {
                self.take_results(results);
                self.fresh.permits.push(permit);
            }
            Event::Partial(partial, permit) => {
                if self.held.iter().any(|(_, task)| *task == partial.task) {
                    self.draft.partials.push(partial);
                    self.fresh.permits.push(permit);
                }
            }
            Event::Waiting(waiting) => {
                self.draft.waiting = waiting;
                // What it waits for may be among the tasks sent ahead.
                if waiting {
                    self.recall();
                }
            }
            Event::Attributes(change) => {
                change.retract.iter().for_each(|key| self.has_new_keys |= self.keys.remove(key));
                for key in change.publish.iter().filter(|key| key.len() <= flame_core::MAX_AFFINITY_KEY) {
                    self.has_new_keys |=
                        self.keys.len() < MAX_KEYS && self.keys.insert(Bytes::copy_from_slice(key));
                }
            }
            Event::HeldUp(true) => self.held_up_since = Some(Instant::now()),
            Event::HeldUp(false) => {
                let (now, since) = (Instant::now(), self.held_up_since.take());
                for running in &mut self.running {
                    running.since += now - since.unwrap_or(now).max(running.since);
                }
                self.glance_soon();
            }
            Event::Log(log) => self.take_log(log),
            Event::Exited(exit) => self.exited(exit),
        }
    }

    /// Takes tasks back from behind a slow one, and enforces time limits.
    pub fn check(&mut self, now: Instant) {
        // Looking a little early brings the seats into step, so that one report serves them all.
        if self.next_check.take_if(|due| *due <= now + GLANCE / 2).is_none() {
            return;
        }
        let had_news = self.has_news;
        self.observe(now);
        let can_wait = self.held.len() > self.running.len() && now < self.reported_at + REPORT_PAUSE;
        self.has_news = had_news || (!can_wait && (self.has_news || !self.fresh.outcomes.is_empty()));
        if !self.draft.stalled && self.running.iter().any(|running| now >= running.since + STALL) {
            (self.draft.stalled, self.has_news) = (true, true);
            self.recall();
            self.observe(now);
        }
        let timeout = self.timeout.filter(|_| self.held_up_since.is_none());
        if let Some(limit) = timeout {
            let late: Vec<_> =
                self.running.iter().filter(|it| now >= it.since + limit).map(|it| it.task).collect();
            let outcome = Outcome::failure(
                Status::TimedOut,
                format!("the task ran for longer than its timeout of {limit:?}"),
            );
            late.into_iter().for_each(|task| self.interrupt(task, Some(outcome.clone())));
        }
        let deadlines = self.running.iter().filter_map(|running| match &running.stopping {
            Some(stopping) => Some(stopping.kill_at),
            None => timeout.map(|limit| running.since + limit),
        });
        self.next_check = deadlines.min();
        if self.next_check.take_if(|due| *due <= now).is_some() {
            let _ = self.control.send(Control::Kill("a cancelled or timed-out task ignored its interrupt"));
        }
        if !self.draft.stalled || self.held.len() > self.running.len() {
            self.glance_soon();
        }
    }

    pub fn report(&mut self, id: u64) -> InstanceReport {
        self.collect();
        self.defer_bell();
        (self.has_news, self.unsent_log_bytes, self.exit_is_reported) = (false, 0, self.has_exited());
        (self.reported, self.reported_at) = (std::mem::take(&mut self.fresh), Instant::now());
        let (mut runs, mut bytes): (Vec<Run<&Outcome>>, _) = (Vec::new(), 0);
        for (task, outcome) in &self.reported.outcomes {
            bytes += outcome.size();
            if bytes > RUN_BYTES || runs.last().is_some_and(|run| run.items.len() == MAX_ITEMS) {
                runs.push(Run { first: *task, items: vec![outcome] });
                bytes = outcome.size();
            } else {
                Run::push(&mut runs, *task, outcome);
            }
        }
        InstanceReport {
            id,
            outcomes: runs
                .into_iter()
                .map(|run| native::Run { first: run.first, packed: packed::pack(run.items).into() })
                .collect(),
            busy_nanos: std::mem::take(&mut self.draft.busy_nanos),
            affinity: std::mem::take(&mut self.has_new_keys)
                .then(|| native::AffinityKeys { keys: self.keys.iter().cloned().collect() }),
            resent: std::mem::take(&mut self.draft.resent),
            kept: if self.is_recalled {
                self.held.iter().map(|(_, task)| *task).collect()
            } else {
                Vec::new()
            },
            partials: std::mem::take(&mut self.draft.partials),
            logs: std::mem::take(&mut self.draft.logs),
            ..self.draft.clone()
        }
    }

    /// Says whether the manager now knows that the instance is gone.
    pub fn acknowledged(&mut self) -> bool {
        self.reported = Unsettled::default();
        self.exit_is_reported
    }

    /// The last report may or may not have arrived, so its outcomes go again.
    pub fn connection_lost(&mut self) {
        let Unsettled { mut outcomes, permits } = std::mem::take(&mut self.reported);
        // A task that is here again was retried, which proves that its first outcome arrived.
        let again: HashSet<_> = self.tasks().collect();
        outcomes.retain(|(task, _)| !again.contains(task));
        // Resent successes must not excuse a new failure that joins their report.
        self.draft.resent |= outcomes.iter().any(|(_, outcome)| outcome.status.state() == TaskState::Failed);
        self.fresh.outcomes.splice(..0, outcomes);
        self.fresh.permits.extend(permits);
        (self.exit_is_reported, self.has_new_keys) = (false, true);
    }

    pub fn held(&self, id: u64) -> HeldInstance {
        HeldInstance {
            id,
            session: self.session,
            credential: self.credential.clone(),
            session_id: self.draft.session_id.clone(),
            reserved: (!self.has_exited()).then(|| self.reserved.into()),
            gpus: if self.has_exited() { Vec::new() } else { self.gpus.clone() },
            tasks: self.tasks().collect(),
            recalls: self.draft.recalls,
        }
    }

    fn tasks(&self) -> impl Iterator<Item = TaskId> {
        self.fresh.outcomes.iter().map(|(task, _)| *task).chain(self.held.iter().map(|(_, task)| *task))
    }

    fn tell(&self, message: to_instance::Message) {
        self.link.as_ref().inspect(|(_, instance)| drop(instance.send(message)));
    }

    fn glance_soon(&mut self) {
        if !self.held.is_empty() {
            let soon = Instant::now() + GLANCE;
            self.next_check = Some(self.next_check.map_or(soon, |due| due.min(soon)));
        }
    }

    /// Reporting each result at once would take the CPU from the tasks. So an instance with a line of
    /// them rings when half are done, which leaves time to send it more.
    fn defer_bell(&self) {
        let turn = self.turns - self.held.len() as u64 / 2;
        self.link.as_ref().inspect(|(board, _)| board.keep_quiet_below(turn));
    }

    fn collect(&mut self) {
        if let Some(results) = self.link.as_ref().map(|(board, _)| board.collect()) {
            self.take_results(results);
        }
    }

    /// Brings `running` up to date. The turn is read first, so a task that has just ended is not taken for running.
    fn observe(&mut self, now: Instant) {
        let next_turn = self.link.as_ref().map_or(0, |(board, _)| board.next_turn());
        self.collect();
        for (_, task) in self.held.iter().take_while(|(turn, _)| *turn < next_turn) {
            if self.running.iter().all(|running| running.task != *task) {
                self.running.push(Running { task: *task, since: now, stopping: None });
            }
        }
    }

    fn interrupt(&mut self, task: TaskId, outcome: Option<Outcome>) {
        let Some(running) = self.running.iter_mut().find(|it| it.task == task && it.stopping.is_none())
        else {
            return;
        };
        let kill_at = Instant::now() + KILL_GRACE;
        running.stopping = Some(Stopping { outcome, kill_at });
        self.next_check = Some(self.next_check.map_or(kill_at, |due| due.min(kill_at)));
        self.link.as_ref().inspect(|(board, _)| board.interrupt(task));
        self.tell(to_instance::Message::Interrupt(task));
        let _ = self.control.send(Control::Interrupt);
    }

    fn take_results(&mut self, mut results: Bytes) {
        if results.is_empty() {
            return;
        }
        while !results.is_empty() {
            let Ok(TaskResult { task, nanos, mut outcome }) = TaskResult::read(&mut results) else {
                let _ = self.control.send(Control::Kill("it sent a malformed result"));
                break;
            };
            if let Err(error) = check_payload("the task's output", outcome.size().saturating_sub(1 << 16)) {
                outcome = Outcome::failure(Status::Failed, error.message);
            }
            self.draft.busy_nanos = self.draft.busy_nanos.saturating_add(nanos);
            self.finish(task, outcome);
        }
        (self.draft.stalled, self.has_news) = (false, true);
        self.glance_soon();
    }

    fn finish(&mut self, task: TaskId, outcome: Outcome) {
        let Some(at) = self.held.iter().position(|(_, held)| *held == task) else { return };
        self.held.remove(at);
        let running = self
            .running
            .iter()
            .position(|running| running.task == task)
            .map(|at| self.running.swap_remove(at));
        let outcome = running.and_then(|running| running.stopping).map_or(Some(outcome), |stopping| {
            // So that a retry, which has the same id, does not find itself interrupted.
            self.link
                .as_ref()
                .filter(|(board, _)| board.interrupted() == task)
                .inspect(|(board, _)| board.interrupt(0));
            stopping.outcome
        });
        self.fresh.outcomes.extend(outcome.map(|outcome| (task, outcome)));
    }

    fn take_log(&mut self, mut log: Log) {
        let before = self.unsent_log_bytes;
        self.unsent_log_bytes += log.text.len();
        if before > MAX_UNSENT_LOGS {
            return;
        } else if self.unsent_log_bytes > MAX_UNSENT_LOGS {
            log.text = "\n[flame: output is dropped until the manager is back]\n".into();
        }
        match self.draft.logs.last_mut() {
            Some(last) if last.stderr == log.stderr && last.text.len() < LOG_CHUNK => {
                last.text.push_str(&log.text)
            }
            _ => self.draft.logs.push(log),
        }
    }

    /// Only the tasks that had started are blamed.
    fn exited(&mut self, exit: Exit) {
        self.observe(Instant::now());
        if let Exit::Died(cause) = &exit {
            for task in self.running.iter().map(|running| running.task).collect::<Vec<_>>() {
                self.finish(task, Outcome::failure(Status::Crashed, cause.as_str()));
            }
        }
        self.held.clear();
        self.running.clear();
        (self.link, self.next_check, self.draft.exit) = (None, None, Some(exit));
    }
}
