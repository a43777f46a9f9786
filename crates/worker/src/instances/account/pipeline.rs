//! The unfinished tasks of an instance that is ready: sent ahead, running or being interrupted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flame_core::{Outcome, Payload, Status, TaskId, check_payload, packed};
use flame_wire::board::Board;
use flame_wire::frame::TaskResult;
use flame_wire::native::instance_report::Exit;
use flame_wire::native::to_instance::Message;
use flame_wire::native::{Empty, Tasks, Work};
use tokio::sync::mpsc::UnboundedSender;
use tokio::time::Instant;

use super::news::News;
use crate::instances::events::{Control, KILL_GRACE};

/// How often a working instance is polled, until its task is known to be a long one.
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// While an instance has a line of tasks, its results go at the first poll this long after its last report.
const REPORT_PAUSE: Duration = Duration::from_millis(18);
/// A task that has run this long delays those sent ahead, so they are taken back.
const STALL: Duration = Duration::from_millis(20);

pub(super) struct Pipeline {
    board: Arc<Board>,
    instance: UnboundedSender<Message>,
    control: UnboundedSender<Control>,
    timeout: Option<Duration>,
    /// Each with its turn, in the order sent.
    unfinished: VecDeque<(u64, TaskId)>,
    /// Those of them that have been seen running.
    running: Vec<Running>,
    /// The turn of the next task to be sent.
    next_turn: u64,
    /// It has been sent no task since its last recall.
    is_recalled: bool,
    /// Time spent waiting for the manager does not count against a task.
    blocked_since: Option<Instant>,
    next_check: Option<Instant>,
}

struct Running {
    task: TaskId,
    since: Instant,
    phase: Phase,
}

enum Phase {
    Undisturbed,
    /// It ends with this outcome, whatever it reports.
    Interrupted {
        outcome: Outcome,
        kill_at: Instant,
    },
    /// Its instance is leaving. It gets no outcome, and so runs again elsewhere.
    Abandoned {
        kill_at: Instant,
    },
}

impl Pipeline {
    pub fn new(
        board: Arc<Board>,
        instance: UnboundedSender<Message>,
        control: UnboundedSender<Control>,
        timeout: Option<Duration>,
    ) -> Self {
        Self {
            board,
            instance,
            control,
            timeout,
            unfinished: VecDeque::new(),
            running: Vec::new(),
            next_turn: 0,
            is_recalled: false,
            blocked_since: None,
            next_check: None,
        }
    }

    pub fn next_check(&self) -> Option<Instant> {
        self.next_check
    }

    pub fn tasks(&self) -> impl Iterator<Item = TaskId> {
        self.unfinished.iter().map(|(_, task)| *task)
    }

    /// After a recall, the tasks that it still has.
    pub fn kept(&self) -> Vec<TaskId> {
        if self.is_recalled {
            self.tasks().collect()
        } else {
            Vec::new()
        }
    }

    pub fn send(&mut self, tasks: Tasks, news: &News) {
        // The manager sent these before it heard of the last recall, and counts them as recalled.
        if tasks.recalls < news.draft.recalls {
            return;
        }
        self.is_recalled = false;
        for run in tasks.runs {
            let count = packed::count::<Payload>(run.packed.clone());
            let ids = run.first..run.first + count;
            self.tell(Message::Work(Work {
                first_turn: self.next_turn,
                run: Some(run),
            }));
            self.unfinished.extend((self.next_turn..).zip(ids));
            self.next_turn += count;
        }
        self.defer_wakeup();
        self.poll_soon();
    }

    /// Takes back every task that has not started.
    pub fn recall(&mut self, news: &mut News) {
        let first_unclaimed = self.board.recall(self.next_turn);
        let started = self
            .unfinished
            .partition_point(|(turn, _)| *turn < first_unclaimed);
        if started < self.unfinished.len() {
            self.unfinished.truncate(started);
            self.is_recalled = true;
            news.draft.recalls += 1;
            news.is_due = true;
        }
    }

    pub fn cancel(&mut self, task: TaskId, news: &mut News) {
        self.recall(news);
        self.observe(Instant::now(), news);
        self.interrupt(task, Some(Outcome::cancelled()));
    }

    /// Gives up every task, and asks the instance to leave its session.
    pub fn leave(&mut self, news: &mut News) {
        self.recall(news);
        self.observe(Instant::now(), news);
        for task in self.tasks().collect::<Vec<_>>() {
            self.interrupt(task, None);
        }
        self.tell(Message::Leave(Empty {}));
    }

    /// The process is gone. Only the tasks that had started are blamed.
    pub fn close(&mut self, exit: &Exit, news: &mut News) {
        self.observe(Instant::now(), news);
        if let Exit::Died(cause) = exit {
            let started: Vec<_> = self.running.iter().map(|running| running.task).collect();
            for task in started {
                self.finish(task, Outcome::failure(Status::Crashed, cause.as_str()), news);
            }
        }
    }

    pub fn set_blocked(&mut self, is_blocked: bool) {
        let now = Instant::now();
        if is_blocked {
            self.blocked_since = Some(now);
            return;
        }
        let since = self.blocked_since.take().unwrap_or(now);
        for running in &mut self.running {
            running.since += now - since.max(running.since);
        }
        self.poll_soon();
    }

    pub fn check(&mut self, now: Instant, news: &mut News) {
        // Polling a little early brings the instances into step, so that one report serves them all.
        if self.next_check.is_none_or(|due| due > now + POLL_INTERVAL / 2) {
            return;
        }
        let was_due = news.is_due;
        self.observe(now, news);
        let can_wait = self.has_tasks_ahead() && now < news.last_report_at + REPORT_PAUSE;
        if can_wait {
            news.is_due = was_due;
        } else if news.has_outcomes() {
            news.is_due = true;
        }

        if !news.draft.stalled && self.running.iter().any(|running| now >= running.since + STALL) {
            news.draft.stalled = true;
            news.is_due = true;
            self.recall(news);
            self.observe(now, news);
        }
        self.enforce_deadlines(now);
        if !news.draft.stalled || self.has_tasks_ahead() {
            self.poll_soon();
        }
    }

    /// Reporting each result at once would take the CPU from the tasks. So an instance with a line of
    /// them wakes the worker when half are done, which leaves time to send it more.
    pub fn defer_wakeup(&self) {
        self.board
            .keep_quiet_below(self.next_turn - self.unfinished.len() as u64 / 2);
    }

    /// Takes the results off the board.
    pub fn collect(&mut self, news: &mut News) {
        self.take_results(self.board.collect(), news);
    }

    pub fn take_results(&mut self, mut results: Bytes, news: &mut News) {
        if results.is_empty() {
            return;
        }
        while !results.is_empty() {
            let Ok(TaskResult {
                task,
                nanos,
                mut outcome,
            }) = TaskResult::read(&mut results)
            else {
                let _ = self.control.send(Control::Kill("it sent a malformed result"));
                break;
            };
            if let Err(error) = check_payload("the task's output", outcome.size().saturating_sub(1 << 16)) {
                outcome = Outcome::failure(Status::Failed, error.message);
            }
            news.draft.busy_nanos = news.draft.busy_nanos.saturating_add(nanos);
            self.finish(task, outcome, news);
        }
        news.draft.stalled = false;
        news.is_due = true;
        self.poll_soon();
    }

    fn has_tasks_ahead(&self) -> bool {
        self.unfinished.len() > self.running.len()
    }

    fn tell(&self, message: Message) {
        let _ = self.instance.send(message);
    }

    fn check_by(&mut self, at: Instant) {
        self.next_check = Some(self.next_check.map_or(at, |due| due.min(at)));
    }

    fn poll_soon(&mut self) {
        if !self.unfinished.is_empty() {
            self.check_by(Instant::now() + POLL_INTERVAL);
        }
    }

    /// Interrupts the tasks that are past their timeout, kills the process of one that ignored its
    /// interrupt, and sets the next check to the next such deadline.
    fn enforce_deadlines(&mut self, now: Instant) {
        let timeout = if self.blocked_since.is_some() {
            None
        } else {
            self.timeout
        };
        if let Some(limit) = timeout {
            let late: Vec<_> = self
                .running
                .iter()
                .filter(|it| now >= it.since + limit)
                .map(|it| it.task)
                .collect();
            for task in late {
                let message = format!("the task ran for longer than its timeout of {limit:?}");
                self.interrupt(task, Some(Outcome::failure(Status::TimedOut, message)));
            }
        }
        let deadlines = self.running.iter().filter_map(|running| match running.phase {
            Phase::Undisturbed => timeout.map(|limit| running.since + limit),
            Phase::Interrupted { kill_at, .. } | Phase::Abandoned { kill_at } => Some(kill_at),
        });
        self.next_check = deadlines.min();
        if self.next_check.is_some_and(|due| due <= now) {
            self.next_check = None;
            let _ = self.control.send(Control::Kill(
                "a cancelled or timed-out task ignored its interrupt",
            ));
        }
    }

    /// Brings `running` up to date. The turn is read first, so a task that has just ended is not taken for
    /// running.
    fn observe(&mut self, now: Instant, news: &mut News) {
        let first_unclaimed = self.board.next_turn();
        self.collect(news);
        for (_, task) in self
            .unfinished
            .iter()
            .take_while(|(turn, _)| *turn < first_unclaimed)
        {
            if self.running.iter().all(|running| running.task != *task) {
                self.running.push(Running {
                    task: *task,
                    since: now,
                    phase: Phase::Undisturbed,
                });
            }
        }
    }

    /// With no outcome, the task is abandoned. Only a task's first interrupt counts.
    fn interrupt(&mut self, task: TaskId, outcome: Option<Outcome>) {
        let is_it =
            |running: &&mut Running| running.task == task && matches!(running.phase, Phase::Undisturbed);
        let Some(running) = self.running.iter_mut().find(is_it) else {
            return;
        };
        let kill_at = Instant::now() + KILL_GRACE;
        running.phase = match outcome {
            Some(outcome) => Phase::Interrupted { outcome, kill_at },
            None => Phase::Abandoned { kill_at },
        };
        self.check_by(kill_at);
        self.board.interrupt(task);
        self.tell(Message::Interrupt(task));
        let _ = self.control.send(Control::Interrupt);
    }

    fn finish(&mut self, task: TaskId, reported: Outcome, news: &mut News) {
        // An instance can name any task.
        let Some(index) = self.unfinished.iter().position(|(_, other)| *other == task) else {
            return;
        };
        self.unfinished.remove(index);
        let phase = match self.running.iter().position(|running| running.task == task) {
            Some(index) => self.running.swap_remove(index).phase,
            None => Phase::Undisturbed,
        };
        // So that a retry, which has the same id, does not find itself interrupted.
        if !matches!(phase, Phase::Undisturbed) && self.board.interrupted() == task {
            self.board.interrupt(0);
        }
        match phase {
            Phase::Undisturbed => news.add_outcome(task, reported),
            Phase::Interrupted { outcome, .. } => news.add_outcome(task, outcome),
            Phase::Abandoned { .. } => {}
        }
    }
}
