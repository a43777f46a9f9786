//! The worker's account of one instance: which tasks it has, and what the manager has yet to hear.

mod news;
mod pipeline;
#[cfg(test)]
mod tests;

use std::time::Duration;

use flame_core::{Resources, TaskId};
use flame_wire::native::instance_report::Exit;
use flame_wire::native::{ExistingInstance, InstanceReport, Tasks};
use tokio::sync::mpsc;
use tokio::time::Instant;

use self::news::News;
use self::pipeline::Pipeline;
use super::events::{Control, Event};
use crate::launch::Assignment;

/// A timeout this long is as good as none, and a longer one could overflow a deadline.
const YEAR: Duration = Duration::from_secs(365 * 86_400);

pub(super) struct Account {
    terms: Terms,
    control: mpsc::UnboundedSender<Control>,
    state: State,
    news: News,
}

/// What the manager said when it started the instance. A manager that takes over is told it again.
struct Terms {
    session: u64,
    session_id: String,
    reserved: Resources,
    gpus: Vec<u32>,
    credential: String,
    timeout: Option<Duration>,
}

enum State {
    /// It has not entered its session, and is sent nothing.
    Starting,
    /// It was told to stop while it was starting.
    Aborting,
    Serving(Pipeline),
    /// It was told to stop, and takes no more tasks.
    Stopping(Pipeline),
    /// Its process is gone. The account stays until the manager has acknowledged that.
    Exited(Exit),
}

impl State {
    fn pipeline(&self) -> Option<&Pipeline> {
        match self {
            Self::Serving(pipeline) | Self::Stopping(pipeline) => Some(pipeline),
            Self::Starting | Self::Aborting | Self::Exited(_) => None,
        }
    }

    fn pipeline_mut(&mut self) -> Option<&mut Pipeline> {
        match self {
            Self::Serving(pipeline) | Self::Stopping(pipeline) => Some(pipeline),
            Self::Starting | Self::Aborting | Self::Exited(_) => None,
        }
    }
}

impl Account {
    pub fn new(assignment: &Assignment, control: mpsc::UnboundedSender<Control>) -> Self {
        let session = &assignment.session;
        let terms = Terms {
            session: session.number.0,
            session_id: session.id.clone(),
            reserved: session.reserved(),
            gpus: assignment.gpus.clone(),
            credential: assignment.credential.clone(),
            timeout: session
                .spec
                .timeout_ms
                .map(Duration::from_millis)
                .filter(|timeout| *timeout < YEAR),
        };
        Self {
            terms,
            control,
            state: State::Starting,
            news: News::new(),
        }
    }

    pub fn has_exited(&self) -> bool {
        matches!(self.state, State::Exited(_))
    }

    /// Whether it should be in the next report.
    pub fn has_news(&self) -> bool {
        self.news.is_due
    }

    /// When [`Account::check`] next has something to do.
    pub fn next_check(&self) -> Option<Instant> {
        self.state.pipeline()?.next_check()
    }

    pub fn run(&mut self, tasks: Tasks) {
        match &mut self.state {
            State::Serving(pipeline) => pipeline.send(tasks, &self.news),
            // The manager takes these back when it hears of the exit.
            State::Starting | State::Aborting | State::Stopping(_) | State::Exited(_) => {}
        }
    }

    pub fn recall(&mut self) {
        if let Some(pipeline) = self.state.pipeline_mut() {
            pipeline.recall(&mut self.news);
        }
    }

    pub fn cancel(&mut self, task: TaskId) {
        if let Some(pipeline) = self.state.pipeline_mut() {
            pipeline.cancel(task, &mut self.news);
        }
    }

    pub fn stop(&mut self) {
        self.state = match std::mem::replace(&mut self.state, State::Aborting) {
            State::Starting => {
                let _ = self.control.send(Control::Stop);
                State::Aborting
            }
            State::Serving(mut pipeline) => {
                pipeline.leave(&mut self.news);
                let _ = self.control.send(Control::Stop);
                State::Stopping(pipeline)
            }
            unchanged @ (State::Aborting | State::Stopping(_) | State::Exited(_)) => unchanged,
        };
    }

    pub fn hear(&mut self, event: Event) {
        let news = &mut self.news;
        news.is_due = true;
        match (event, self.state.pipeline_mut()) {
            (Event::Ready(board, instance), _) => {
                let pipeline = Pipeline::new(board, instance, self.control.clone(), self.terms.timeout);
                news.draft.ready = true;
                self.state = match self.state {
                    State::Aborting => State::Stopping(pipeline),
                    _ => State::Serving(pipeline),
                };
            }
            // The report collects them.
            (Event::Wakeup, _) => {}
            (Event::Results(results, permit), Some(pipeline)) => {
                pipeline.take_results(results, news);
                news.charge(permit);
            }
            (Event::Partial(partial, permit), Some(pipeline)) => {
                if pipeline.tasks().any(|task| task == partial.task) {
                    news.draft.partials.push(partial);
                    news.charge(permit);
                }
            }
            (Event::Blocked(is_blocked), Some(pipeline)) => pipeline.set_blocked(is_blocked),
            // An instance that is not ready has no task for these to be about.
            (Event::Results(..) | Event::Partial(..) | Event::Blocked(_), None) => {}
            (Event::Waiting(is_waiting), pipeline) => {
                news.draft.waiting = is_waiting;
                // What it waits for may be among the tasks sent ahead.
                if is_waiting && let Some(pipeline) = pipeline {
                    pipeline.recall(news);
                }
            }
            (Event::Attributes(change), _) => news.change_affinity(change),
            (Event::Log(log), _) => news.add_log(log),
            (Event::Exited(exit), pipeline) => {
                if let Some(pipeline) = pipeline {
                    pipeline.close(&exit, news);
                }
                self.state = State::Exited(exit);
            }
        }
    }

    /// Takes tasks back from behind a slow one, and enforces time limits.
    pub fn check(&mut self, now: Instant) {
        if let Some(pipeline) = self.state.pipeline_mut() {
            pipeline.check(now, &mut self.news);
        }
    }

    pub fn report(&mut self, id: u64) -> InstanceReport {
        let mut kept = Vec::new();
        if let Some(pipeline) = self.state.pipeline_mut() {
            pipeline.collect(&mut self.news);
            pipeline.defer_wakeup();
            kept = pipeline.kept();
        }
        let exit = match &self.state {
            State::Exited(exit) => Some(exit.clone()),
            State::Starting | State::Aborting | State::Serving(_) | State::Stopping(_) => None,
        };
        InstanceReport {
            id,
            session_id: self.terms.session_id.clone(),
            kept,
            ..self.news.take_report(exit)
        }
    }

    /// Says whether the manager now knows that the instance is gone.
    pub fn acknowledged(&mut self) -> bool {
        self.news.acknowledged()
    }

    /// The last report may or may not have arrived, so its outcomes go again.
    pub fn connection_lost(&mut self) {
        self.news.report_again(&self.tasks().collect());
    }

    /// For a hello.
    pub fn describe(&self, id: u64) -> ExistingInstance {
        let is_alive = !self.has_exited();
        ExistingInstance {
            id,
            session: self.terms.session,
            credential: self.terms.credential.clone(),
            session_id: self.terms.session_id.clone(),
            reserved: is_alive.then(|| self.terms.reserved.into()),
            gpus: if is_alive {
                self.terms.gpus.clone()
            } else {
                Vec::new()
            },
            tasks: self.tasks().collect(),
            recalls: self.news.draft.recalls,
        }
    }

    /// Those whose outcomes are yet to be reported, and then the unfinished ones.
    fn tasks(&self) -> impl Iterator<Item = TaskId> {
        let unfinished = self.state.pipeline().into_iter().flat_map(Pipeline::tasks);
        self.news.ended_tasks().chain(unfinished)
    }
}
