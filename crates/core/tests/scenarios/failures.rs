use flame_core::{
    Caller, Cluster, Counts, ErrorCode, Exit, InstanceReport, NodeRecord, Outcome, RecoveredSession,
    RecoveredTask, Run, SessionInfo, SessionNumber, SessionSpec, Settings, Snapshot, Status, Withdrawal,
};

use crate::world::{SECOND, World, spec};

fn crash(world: &mut World, session: SessionNumber) {
    world.end(
        session,
        Outcome::failure(Status::Crashed, "SIGSEGV"),
        1000,
        Some(Exit::Died("SIGSEGV".into())),
    );
}

#[test]
fn a_crash_fails_only_the_task_that_had_started() {
    let mut world = World::new("cpu=1");
    let session = world.open(spec(), 5);
    world.end(session, Outcome::success(None), 1000, None);
    crash(&mut world, session);
    for _ in 0..3 {
        world.finish(session);
    }
    use Status::{Crashed, Succeeded};
    assert_eq!(
        [1, 2, 3, 4, 5].map(|task| world.status(session, task).unwrap()),
        [Succeeded, Crashed, Succeeded, Succeeded, Succeeded]
    );
}

#[test]
fn retries_are_counted() {
    let mut world = World::new("cpu=1");
    let session = world.open(SessionSpec { retries: 2, ..spec() }, 1);
    crash(&mut world, session);
    world.end(session, Outcome::failure(Status::Failed, "no"), 1000, None);
    assert_eq!(world.status(session, 1), None);
    crash(&mut world, session);
    assert_eq!(world.status(session, 1), Some(Status::Crashed));
}

#[test]
fn failed_starts_back_off_and_then_fail_the_tasks_with_the_cause() {
    let mut world = World::new("cpu=1");
    world.start_error = Some("no such model");
    let session = world.open(spec(), 1);
    world.advance(1400);
    assert_eq!((world.starts, world.status(session, 1)), (4, None));
    world.advance(9 * SECOND);
    world.submit(session, 1);
    let error = world.outcomes[&(session, 2)].error().unwrap();
    assert_eq!(
        error,
        ErrorCode::SetupFailed.error("Session retry limit reached after 5/5 failed attempts: no such model")
    );
    let codes: Vec<_> = world
        .core
        .open_session_info(session)
        .unwrap()
        .events
        .iter()
        .map(|event| event.code)
        .collect();
    assert_eq!(
        (world.starts, &codes[..]),
        (5, &[1001, 1001, 1001, 1001, 1001, 1002][..])
    );

    world.start_error = None;
    world.advance(2 * SECOND);
    world.submit(session, 1);
    assert_eq!(world.running(session), 1);
}

#[test]
fn instances_that_fail_together_count_as_one_attempt() {
    let mut world = World::new("cpu=6");
    world.start_error = Some("not yet");
    let session = world.open(spec(), 6);
    world.start_error = None;
    world.advance(100);
    assert_eq!((world.starts, world.running(session)), (12, 6));
}

#[test]
fn a_node_that_is_back_in_time_keeps_its_tasks() {
    let mut world = World::new("cpu=1");
    let session = world.open(spec(), 1);
    world.attach("b", "cpu=1");
    world.core.node_disconnected(world.now, "a");
    world.advance(29 * SECOND);
    world.attach("a", "cpu=1");
    world.advance(3600 * SECOND);
    world.finish(session);
    assert_eq!(
        (world.starts, world.status(session, 1)),
        (1, Some(Status::Succeeded))
    );
}

#[test]
fn a_superseded_attempt_is_ignored_and_stopped() {
    let mut world = World::new("cpu=1");
    let session = world.open(spec(), 1);
    world.attach("b", "cpu=1");
    world.core.node_disconnected(world.now, "a");
    world.advance(31 * SECOND);
    assert_eq!(world.instances(session).len(), 2);
    world.end(session, Outcome::failure(Status::Failed, "stale"), 1000, None);
    world.attach("a", "cpu=1");
    assert_eq!(
        (world.instances(session).len(), world.status(session, 1)),
        (1, None)
    );
    world.finish(session);
    assert_eq!(world.status(session, 1), Some(Status::Succeeded));
}

#[test]
fn a_task_that_takes_its_node_down_each_time_fails_in_the_end() {
    let mut world = World::new("cpu=1");
    let session = world.open(spec(), 1);
    for _ in 0..4 {
        assert_eq!(world.status(session, 1), None);
        world.processes.clear();
        world.attach("a", "cpu=1");
    }
    assert_eq!(world.status(session, 1), Some(Status::Lost));
}

#[test]
fn cancelling_in_each_state() {
    let mut world = World::new("cpu=1");
    let session = world.open(SessionSpec { retries: 3, ..spec() }, 20);
    world.end(session, Outcome::success(None), 4_000_000, None);
    // Finished, running, sent ahead and queued.
    for task in [1, 2, 3, 20] {
        world.core.cancel(world.now, session, task);
        world.run_until_idle();
    }
    let cancelled = Some(Status::Cancelled);
    assert_eq!(
        [1, 2, 3, 20].map(|task| world.status(session, task)),
        [Some(Status::Succeeded), None, cancelled, cancelled]
    );
    assert!(
        world
            .processes
            .values()
            .all(|process| process.interrupted.contains(&2))
    );
    world.end(session, Outcome::cancelled(), 1000, None);
    assert_eq!(world.status(session, 2), cancelled);
}

#[test]
fn withdrawing_cancels_only_what_has_not_started() {
    let mut world = World::new("cpu=1");
    let session = world.open(spec(), 20);
    world.end(session, Outcome::success(None), 4_000_000, None);
    // Finished, running, sent ahead and queued.
    let first = world.core.withdraw(world.now, session, &[1, 2, 3, 20].into());
    assert_eq!(
        first,
        Withdrawal {
            cancelled: vec![20],
            undecided: vec![3]
        }
    );
    world.run_until_idle();
    let second = world.core.withdraw(world.now, session, &[3].into());
    assert_eq!(
        second,
        Withdrawal {
            cancelled: vec![3],
            undecided: Vec::new()
        }
    );
    world.run_until_idle();
    assert!(
        world
            .processes
            .values()
            .all(|process| process.interrupted.is_empty())
    );
    world.finish(session);
    let succeeded = Some(Status::Succeeded);
    let cancelled = Some(Status::Cancelled);
    assert_eq!(
        [1, 2, 3, 20].map(|task| world.status(session, task)),
        [succeeded, succeeded, cancelled, cancelled]
    );
}

#[test]
fn an_instance_is_adopted_after_a_restart_unless_it_holds_a_task_that_the_store_lost() {
    for (stored_tasks, starts) in [(1, 1), (0, 2)] {
        let mut world = World::new("cpu=1");
        let session = world.open(
            SessionSpec {
                min_instances: 1,
                ..spec()
            },
            1,
        );
        let info = SessionInfo {
            counts: Counts::default(),
            ..world.core.open_session_info(session).unwrap()
        };
        let unfinished = (1..=stored_tasks).map(|id| RecoveredTask {
            affinity: None,
            id,
            input: None,
            failed_attempts: 0,
            was_running: false,
        });
        let snapshot = Snapshot {
            api_keys: Vec::new(),
            applications: world.core.applications(&Caller::administrator()),
            sessions: vec![RecoveredSession {
                info,
                unfinished: unfinished.collect(),
            }],
            nodes: vec![NodeRecord {
                spec: world.core.nodes(0).remove(0).spec,
                ..Default::default()
            }],
        };
        world.now += 1;
        world.core = Cluster::recover(world.now, Settings::default(), snapshot);
        assert!(world.core.is_full(session));
        world.attach("a", "cpu=1");
        assert_eq!(
            (world.starts, world.running(session), world.core.is_full(session)),
            (starts, stored_tasks as usize, false)
        );
    }
}

#[test]
fn an_order_made_just_before_a_worker_reattaches_is_not_sent_twice() {
    let mut world = World::new("cpu=1");
    let number = world.open(spec(), 2);
    let id = world.instances(number)[0];
    let first = world.processes.get_mut(&id).unwrap().tasks.pop_front().unwrap();
    let outcomes = vec![Run {
        first,
        items: vec![Outcome::success(None)],
    }];
    world.core.report(
        world.now,
        "a",
        id,
        InstanceReport {
            ready: true,
            outcomes,
            ..Default::default()
        },
    );
    world.attach("a", "cpu=1");
    assert_eq!(world.processes[&id].tasks, [2]);
}
