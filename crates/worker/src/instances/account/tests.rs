//! An account with a real board, and the test in the place of the instance and the manager.

use std::sync::Arc;
use std::time::Duration;

use flame_core::{Outcome, Payload, Status, TaskId};
use flame_wire::board::Board;
use flame_wire::frame::TaskResult;
use flame_wire::native::instance_report::Exit;
use flame_wire::native::to_instance::Message;
use flame_wire::native::{Empty, InstanceReport, Run, Tasks};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::Instant;

use super::Account;
use crate::instances::events::{Control, Event, KILL_GRACE};
use crate::launch::Assignment;

struct Bench {
    account: Account,
    board: Arc<Board>,
    controls: UnboundedReceiver<Control>,
}

impl Bench {
    fn starting(timeout_ms: Option<u64>) -> Self {
        let mut assignment = Assignment::default();
        assignment.session.spec.timeout_ms = timeout_ms;
        let (control, controls) = unbounded_channel();
        Self {
            account: Account::new(&assignment, control),
            board: Arc::new(Board::create().unwrap()),
            controls,
        }
    }

    /// Tasks 1, 2 and 3 are sent, and the first is running.
    fn working(timeout_ms: Option<u64>) -> Self {
        let mut bench = Self::starting(timeout_ms);
        bench.enter();
        bench.send(1, 3, 0);
        assert!(bench.board.claim(0));
        bench
    }

    fn enter(&mut self) -> UnboundedReceiver<Message> {
        let (sender, messages) = unbounded_channel();
        self.account.hear(Event::Ready(self.board.clone(), sender));
        messages
    }

    fn send(&mut self, first: TaskId, count: usize, recalls: u64) {
        let runs = vec![Run::pack::<Payload>(first, &vec![None; count])];
        self.account.run(Tasks { runs, recalls });
    }

    fn answer(&self, task: TaskId, error: Option<&str>) {
        let mut result = Vec::new();
        TaskResult::write(&mut result, task, 1, None, error);
        self.board.post(&result).unwrap();
    }

    fn check_after(&mut self, delay: Duration) {
        self.account.check(Instant::now() + delay);
    }

    fn controls(&mut self) -> Vec<Control> {
        std::iter::from_fn(|| self.controls.try_recv().ok()).collect()
    }
}

fn statuses(report: &InstanceReport) -> Vec<(TaskId, Status)> {
    let runs = report
        .outcomes
        .iter()
        .map(|run| run.clone().unpack::<Outcome>().unwrap());
    runs.flat_map(|run| run.into_tasks())
        .map(|(task, outcome)| (task, outcome.status))
        .collect()
}

#[test]
fn an_instance_that_is_stopped_while_it_starts_takes_no_task_once_it_is_ready() {
    let mut bench = Bench::starting(None);
    bench.account.stop();
    bench.account.stop();
    assert_eq!(bench.controls(), [Control::Stop]);
    let mut messages = bench.enter();
    bench.send(1, 1, 0);
    assert!(messages.try_recv().is_err());
    assert!(bench.account.describe(7).tasks.is_empty());
}

#[test]
fn a_crash_is_blamed_only_on_the_task_that_had_started() {
    let mut bench = Bench::working(None);
    bench.answer(1, None);
    assert!(bench.board.claim(1));
    bench.account.hear(Event::Exited(Exit::Died("it crashed".into())));
    let report = bench.account.report(7);
    assert_eq!(statuses(&report), [(1, Status::Succeeded), (2, Status::Crashed)]);
    assert_eq!(report.exit, Some(Exit::Died("it crashed".into())));
    assert_eq!(bench.account.next_check(), None);
    assert!(bench.account.acknowledged());
}

#[test]
fn a_slow_task_has_those_behind_it_taken_back_with_any_that_were_on_their_way() {
    let mut bench = Bench::working(None);
    bench.check_after(Duration::from_secs(1));
    bench.check_after(Duration::from_secs(2));
    bench.send(4, 1, 0);
    assert!(bench.account.has_news());
    let report = bench.account.report(7);
    assert!(report.stalled);
    assert_eq!(report.recalls, 1);
    assert_eq!(report.kept, [1]);
    assert!(!bench.board.claim(1));
}

#[test]
fn a_cancelled_task_ends_as_cancelled_whatever_it_answers_and_its_retry_is_not_interrupted() {
    let mut bench = Bench::working(None);
    bench.account.cancel(1);
    assert_eq!(bench.controls(), [Control::Interrupt]);
    assert_eq!(bench.board.interrupted(), 1);
    bench.answer(1, None);
    assert_eq!(statuses(&bench.account.report(7)), [(1, Status::Cancelled)]);
    assert_eq!(bench.board.interrupted(), 0);
}

#[test]
fn a_task_that_ignores_its_timeout_has_its_process_killed() {
    let mut bench = Bench::working(Some(1000));
    bench.check_after(Duration::from_secs(1));
    assert_eq!(bench.controls(), []);
    bench.check_after(Duration::from_secs(3));
    assert_eq!(bench.controls(), [Control::Interrupt]);
    bench.check_after(KILL_GRACE + Duration::from_secs(1));
    assert!(matches!(bench.controls()[..], [Control::Kill(_)]));
    bench
        .account
        .hear(Event::Exited(Exit::Died("it was killed".into())));
    assert_eq!(statuses(&bench.account.report(7)), [(1, Status::TimedOut)]);
}

#[test]
fn a_task_does_not_time_out_while_its_instance_waits_for_the_manager() {
    let mut bench = Bench::working(Some(1000));
    bench.check_after(Duration::from_secs(1));
    bench.account.hear(Event::Blocked(true));
    bench.check_after(Duration::from_secs(60));
    assert_eq!(bench.controls(), []);
}

#[test]
fn a_task_whose_instance_is_stopped_gets_no_outcome() {
    let mut bench = Bench::working(None);
    bench.account.stop();
    assert_eq!(bench.controls(), [Control::Interrupt, Control::Stop]);
    bench.answer(1, Some("interrupted"));
    bench.account.hear(Event::Exited(Exit::Stopped(Empty {})));
    assert_eq!(statuses(&bench.account.report(7)), []);
}

#[test]
fn outcomes_are_reported_again_until_they_are_acknowledged() {
    let mut bench = Bench::working(None);
    bench.answer(1, Some("it failed"));
    assert!(!bench.account.report(7).resent);
    bench.account.connection_lost();
    assert_eq!(bench.account.describe(7).tasks, [1, 2, 3]);
    let again = bench.account.report(7);
    assert!(again.resent);
    assert_eq!(statuses(&again), [(1, Status::Failed)]);
    assert!(!bench.account.acknowledged());
    bench.account.connection_lost();
    assert_eq!(statuses(&bench.account.report(7)), []);
}

#[test]
fn a_resent_success_does_not_excuse_a_new_failure() {
    let mut bench = Bench::working(None);
    bench.answer(1, None);
    bench.account.report(7);
    bench.account.connection_lost();
    assert!(bench.board.claim(1));
    bench.answer(2, Some("it failed"));
    let report = bench.account.report(7);
    assert_eq!(statuses(&report), [(1, Status::Succeeded), (2, Status::Failed)]);
    assert!(!report.resent);
}
