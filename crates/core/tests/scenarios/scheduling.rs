use flame_core::{ApplicationSpec, Caller, InstanceReport, Outcome, SessionSpec, Settings, Status};

use crate::world::{SECOND, World, reserving, spec};

#[test]
fn instances_grow_with_demand_up_to_the_cpus_and_leave_after_their_delay() {
    let mut world = World::new("cpu=4");
    let session = world.open(spec(), 1);
    assert_eq!(world.starts, 1);
    world.submit(session, 9);
    assert_eq!((world.starts, world.running(session)), (4, 4));
    for _ in 0..10 {
        world.finish(session);
    }
    world.advance(59 * SECOND);
    assert_eq!(world.processes.len(), 4);
    world.advance(2 * SECOND);
    assert_eq!((world.processes.len(), world.starts), (0, 4));
}

#[test]
fn the_minimum_stays_warm_and_the_maximum_holds() {
    let mut world = World::new("cpu=8");
    let session = world.open(
        SessionSpec {
            min_instances: 2,
            max_instances: Some(3),
            ..spec()
        },
        0,
    );
    assert_eq!(world.processes.len(), 2);
    world.submit(session, 6);
    assert_eq!(world.running(session), 3);
    for _ in 0..6 {
        world.finish(session);
    }
    world.advance(3600 * SECOND);
    assert_eq!((world.processes.len(), world.starts), (2, 3));
}

#[test]
fn limits_of_the_node_and_the_application_hold_and_idle_instances_make_way() {
    for (per_node, per_application) in [(2, None), (128, Some(2))] {
        let mut world = World::with(
            Settings {
                max_instances_per_node: per_node,
                ..Default::default()
            },
            "cpu=8",
        );
        world
            .core
            .update_application(
                1,
                &Caller::administrator(),
                "app",
                ApplicationSpec {
                    max_instances: per_application,
                    ..Default::default()
                },
            )
            .unwrap();
        let first = world.open(spec(), 3);
        assert_eq!(world.running(first), 2);
        for _ in 0..3 {
            world.finish(first);
        }
        let second = world.open(spec(), 1);
        assert_eq!((world.running(second), world.processes.len()), (1, 2));
    }
}

#[test]
fn tasks_are_sent_ahead_as_deep_as_their_duration_warrants() {
    for (nanos, depth) in [(1_000_000_000, 1), (1_000_000, 49), (100, 8193)] {
        let mut world = World::new("cpu=1");
        let session = world.open(spec(), 20_000);
        let instance = world.instances(session)[0];
        assert_eq!(world.processes[&instance].tasks.len(), 1);
        world.end(session, Outcome::success(None), nanos, None);
        assert_eq!(
            (world.processes[&instance].tasks.len(), world.running(session)),
            (depth, 1)
        );
    }
}

#[test]
fn tasks_behind_a_slow_one_run_elsewhere() {
    let mut world = World::new("cpu=2");
    let session = world.open(spec(), 1);
    world.end(session, Outcome::success(None), 1000, None);
    world.submit(session, 50);
    let slow = world.instances(session)[0];
    world.hand_back(
        slow,
        InstanceReport {
            stalled: true,
            ..Default::default()
        },
    );
    world.run_until_idle();
    let counts: Vec<_> = world
        .processes
        .values()
        .map(|process| (process.tasks[0], process.tasks.len()))
        .collect();
    assert_eq!(counts, [(2, 1), (3, 49)]);
}

#[test]
fn idle_services_and_waiting_tasks_hold_no_cpu() {
    let mut world = World::new("cpu=2");
    for _ in 0..5 {
        world.open(
            SessionSpec {
                min_instances: 1,
                ..spec()
            },
            0,
        );
    }
    assert_eq!(world.processes.len(), 5);
    let nested = world.open(spec(), 0);
    for depth in 1..=6 {
        world.submit(nested, 1);
        assert_eq!(world.running(nested), depth);
        world.hand_back(
            world.instances(nested)[depth - 1],
            InstanceReport {
                waiting: true,
                ..Default::default()
            },
        );
    }
}

#[test]
fn an_explicit_request_is_reserved_and_gpus_are_not_shared() {
    let mut world = World::new("cpu=8,gpu=4");
    let pair = world.open(
        SessionSpec {
            min_instances: 1,
            ..reserving("cpu=1,gpu=2")
        },
        0,
    );
    let singles = world.open(reserving("cpu=1,gpu=1"), 5);
    assert_eq!((world.instances(pair).len(), world.running(singles)), (1, 2));
    let gpus: Vec<_> = world
        .processes
        .values()
        .map(|process| process.gpus.clone())
        .collect();
    assert_eq!(gpus, [vec![0, 1], vec![2], vec![3]]);
}

#[test]
fn a_small_session_gets_its_share_at_the_next_task_boundary() {
    for make in [spec, || reserving("cpu=1")] {
        let mut world = World::new("cpu=4");
        let big = world.open(make(), 1000);
        let small = world.open(make(), 1000);
        assert_eq!((world.running(big), world.running(small)), (4, 0));
        world.finish(big);
        assert_eq!((world.running(big), world.running(small)), (3, 1));
        for _ in 0..20 {
            world.finish(big);
        }
        for _ in 0..20 {
            world.finish(small);
        }
        assert_eq!(
            (world.running(big), world.running(small), world.starts),
            (2, 2, 6)
        );
    }
}

#[test]
fn shares_are_of_each_sessions_dominant_resource() {
    // The example of Ghodsi et al., "Dominant Resource Fairness" (NSDI 2011).
    let mut world = World::new("cpu=0");
    let a = world.open(reserving("cpu=1,mem=4g"), 99);
    let b = world.open(reserving("cpu=3,mem=1g"), 99);
    world.attach("a", "cpu=9,mem=18g");
    assert_eq!((world.running(a), world.running(b)), (3, 2));
}

#[test]
fn more_sessions_than_cpus_take_turns() {
    let mut world = World::new("cpu=2");
    let sessions = [0; 5].map(|_| world.open(spec(), 100));
    for _ in 0..25 {
        world.advance(SECOND);
        for session in sessions
            .into_iter()
            .filter(|number| world.running(*number) > 0)
            .collect::<Vec<_>>()
        {
            world.finish(session);
        }
    }
    let done = sessions.map(|number| world.core.open_session_info(number).unwrap().counts.succeeded);
    assert!(done.iter().all(|count| (7..=13).contains(count)), "{done:?}");
}

#[test]
fn a_wide_request_is_not_starved_by_narrow_ones() {
    let mut world = World::new("cpu=4");
    let narrow = world.open(spec(), 1000);
    let wide = world.open(reserving("cpu=4"), 1);
    world.advance(SECOND);
    for _ in 0..4 {
        world.finish(narrow);
    }
    assert_eq!((world.running(narrow), world.running(wide)), (0, 1));
    world.finish(wide);
    assert_eq!(world.running(narrow), 4);
}

#[test]
fn higher_priority_takes_all_it_can_use_and_lends_the_rest() {
    let mut world = World::new("cpu=4");
    let low = world.open(spec(), 100);
    let high = world.open(
        SessionSpec {
            priority: 1,
            max_instances: Some(3),
            ..spec()
        },
        100,
    );
    for _ in 0..10 {
        world.finish(low);
    }
    assert_eq!((world.running(low), world.running(high)), (1, 3));
}

#[test]
fn a_request_that_no_node_fits_is_told_so_and_holds_up_nobody() {
    let mut world = World::new("cpu=2,gpu=2");
    let large = world.open(
        SessionSpec {
            priority: 9,
            ..reserving("cpu=1,gpu=4")
        },
        1,
    );
    let other = world.open(spec(), 2);
    assert_eq!(world.running(other), 2);
    let expected = "session <s0> cannot be placed: each instance needs cpu=1,mem=0B,gpu=4, and the largest \
                    node, <a>, has cpu=2,mem=64Gi,gpu=2; ask for less, or add a larger node";
    assert_eq!(
        world.core.open_session_info(large).unwrap().events[0].message,
        expected
    );
    assert_eq!(world.core.why_waiting(large).unwrap(), expected);
    world.attach("b", "cpu=1,gpu=4");
    assert_eq!(world.running(large), 1);
}

#[test]
fn a_draining_node_finishes_what_it_runs_and_takes_nothing_new() {
    let mut world = World::new("cpu=2");
    let lease = world.open(
        SessionSpec {
            idle_timeout_ms: Some(60 * SECOND),
            ..reserving("mem=1m")
        },
        0,
    );
    let session = world.open(
        SessionSpec {
            min_instances: 1,
            max_instances: Some(1),
            ..spec()
        },
        10,
    );
    world.end(session, Outcome::success(None), 1000, None);
    world.attach("b", "cpu=2");
    world.core.set_draining(world.now, "a", true).unwrap();
    world.submit(lease, 1);
    let holdings = |world: &World| {
        world
            .processes
            .values()
            .map(|it| format!("{}:{}", it.node, it.tasks.len()))
            .collect::<Vec<_>>()
    };
    assert_eq!(holdings(&world), ["a:1", "a:1"]);
    world.finish(session);
    assert_eq!(
        (holdings(&world), world.status(session, 2)),
        (vec!["a:1".into(), "b:1".into()], Some(Status::Succeeded))
    );
}

#[test]
fn an_instance_with_overlapping_calls_is_not_closed_to_new_ones_for_good() {
    let mut world = World::new("cpu=1");
    let overlapping = world.open(
        SessionSpec {
            concurrency: 4,
            max_instances: Some(1),
            ..spec()
        },
        1,
    );
    let rival = world.open(spec(), 1);
    world.advance(100);
    world.submit(overlapping, 1);
    assert_eq!(world.running(overlapping), 1);
    world.advance(SECOND);
    world.submit(overlapping, 1);
    assert_eq!(world.running(overlapping), 2);
    world.core.close_session(world.now, rival, true).unwrap();
    world.run_until_idle();
    assert_eq!(world.running(overlapping), 3);
}

#[test]
fn waiting_tasks_leave_a_place_for_those_they_wait_for() {
    let mut world = World::with(
        Settings {
            max_instances_per_node: 2,
            ..Default::default()
        },
        "cpu=8",
    );
    let parents = world.open(spec(), 10);
    let child = world.open(spec(), 1);
    assert_eq!((world.running(parents), world.running(child)), (2, 0));
    for parent in world.instances(parents) {
        world.hand_back(
            parent,
            InstanceReport {
                waiting: true,
                ..Default::default()
            },
        );
    }
    world.run_until_idle();
    assert_eq!((world.running(parents), world.running(child)), (2, 1));
}

#[test]
fn a_session_that_comes_while_another_s_instances_start_gets_its_share() {
    let mut world = World::new("cpu=2");
    let numbers = ["flood", "late"].map(|id| {
        let number = world
            .core
            .create_session(world.now, &Caller::administrator(), id, spec())
            .unwrap();
        world
            .core
            .submit(world.now, number, vec![None; 100], None)
            .unwrap();
        world.core.submitted_is_written(world.now, number, 101);
        world.core.schedule(world.now);
        number
    });
    world.run_until_idle();
    world.finish(numbers[0]);
    assert_eq!(numbers.map(|number| world.running(number)), [1, 1]);
}
