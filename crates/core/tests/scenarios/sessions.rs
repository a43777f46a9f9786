use flame_core::{Caller, ErrorCode, MAX_PAYLOAD, SessionSpec, Settings, Status};

use crate::world::{SECOND, World, spec};

#[test]
fn a_task_does_not_run_before_it_is_written() {
    let mut world = World::new("cpu=1");
    let session = world.open(
        SessionSpec {
            min_instances: 1,
            ..spec()
        },
        0,
    );
    world.core.submit(world.now, session, vec![None], None).unwrap();
    world.core.schedule(world.now);
    assert_eq!(world.core.take_effects().orders, []);
    world.core.submitted_is_written(world.now, session, 2);
    world.run_until_idle();
    assert_eq!(world.running(session), 1);
}

#[test]
fn closing_refuses_under_a_running_task_unless_forced() {
    let mut world = World::new("cpu=1");
    let session = world.open(spec(), 2);
    assert_eq!(
        world.core.close_session(1, session, false).unwrap_err().message,
        "Cannot close session with running tasks"
    );
    world.core.close_session(1, session, true).unwrap();
    world.run_until_idle();
    assert_eq!(
        (
            [1, 2].map(|task| world.status(session, task)),
            world.processes.len()
        ),
        ([Some(Status::Cancelled); 2], 0)
    );
    assert_eq!(
        world.core.submit(1, session, vec![None], None).unwrap_err().code,
        ErrorCode::SessionClosed
    );
}

#[test]
fn a_session_fills_by_count_and_by_bytes() {
    let mut world = World::with(
        Settings {
            max_live_tasks: 3,
            max_live_bytes: 10,
            ..Default::default()
        },
        "cpu=1",
    );
    let session = world.open(spec(), 3);
    assert!(world.core.is_full(session));
    for _ in 0..3 {
        world.finish(session);
    }
    assert!(!world.core.is_full(session));
    world
        .core
        .submit(1, session, vec![Some("ten bytes!".into())], None)
        .unwrap();
    assert!(world.core.is_full(session));
    let error = world
        .core
        .submit(1, session, vec![Some(vec![0; MAX_PAYLOAD + 1].into())], None)
        .unwrap_err();
    assert!(
        error
            .message
            .contains("16777217 bytes, over the limit of 16777216")
            && error.message.contains("object cache")
    );
}

#[test]
fn the_earliest_closed_sessions_are_forgotten_first() {
    let mut world = World::with(
        Settings {
            max_closed_sessions: 2,
            ..Default::default()
        },
        "cpu=1",
    );
    let numbers = [0; 4].map(|_| world.open(spec(), 0));
    for (at, index) in [(2, 1), (3, 0), (4, 2)] {
        world.core.close_session(at, numbers[index], false).unwrap();
    }
    assert_eq!(
        ["s0", "s1", "s2", "s3"].map(|id| world.core.session_for(&Caller::administrator(), id).is_ok()),
        [true, false, true, true]
    );
}

#[test]
fn an_owned_application_goes_with_its_owner_or_gives_way_to_a_successor() {
    let mut world = World::new("cpu=2");
    let register = |world: &mut World, owner: &str| {
        world.core.register_application(
            world.now,
            &Caller::administrator(),
            "mine",
            Default::default(),
            Some(owner.into()),
        )
    };
    register(&mut world, "first").unwrap();
    world.open(SessionSpec::new("mine"), 1);
    assert_eq!(
        register(&mut world, "second").unwrap_err().code,
        ErrorCode::AlreadyExists
    );

    world.core.owner_disconnected(world.now, "first");
    register(&mut world, "second").unwrap();
    world.advance(60 * SECOND);
    assert_eq!(
        (
            world
                .core
                .application(&Caller::administrator(), "mine")
                .unwrap()
                .owner
                .as_deref(),
            world.processes.len()
        ),
        (Some("second"), 0)
    );

    world.core.owner_disconnected(world.now, "second");
    world.advance(16 * SECOND);
    assert!(world.core.application(&Caller::administrator(), "mine").is_err());
}
