//! Gangs, affinity and suspension.

use flame_core::{InstanceReport, SessionSpec, Suspension};

use crate::world::{SECOND, World, spec};

fn gang(size: u32) -> SessionSpec {
    SessionSpec {
        batch_size: size,
        ..spec()
    }
}

#[test]
fn two_gangs_on_a_cluster_that_fits_one_take_turns_whole() {
    let mut world = World::new("cpu=3");
    let first = world.open(gang(2), 2);
    let second = world.open(gang(2), 2);
    assert_eq!((world.running(first), world.instances(second).len()), (2, 0));
    world.finish(first);
    world.advance(60 * SECOND);
    assert_eq!(world.instances(second).len(), 0);
    world.finish(first);
    assert_eq!(world.running(second), 2);
}

#[test]
fn a_gang_gets_its_room_from_a_flood() {
    let mut world = World::new("cpu=2");
    let flood = world.open(spec(), 500);
    let gang = world.open(gang(2), 2);
    for _ in 0..3 {
        world.advance(SECOND);
        for id in world.instances(flood) {
            world.finish_on(id);
        }
    }
    assert_eq!(world.running(gang), 2);
}

#[test]
fn a_gang_that_can_never_fit_says_so_and_holds_nobody_up() {
    let mut world = World::new("cpu=2");
    let gang = world.open(gang(3), 3);
    let other = world.open(spec(), 2);
    assert!(
        world
            .core
            .why_waiting(gang)
            .unwrap()
            .contains("the cluster fits 2")
    );
    assert_eq!(world.running(other), 2);
}

#[test]
fn a_task_goes_to_the_idle_holder_of_its_key_but_does_not_wait_for_a_busy_one() {
    let mut world = World::new("cpu=3");
    let number = world.open(
        SessionSpec {
            min_instances: 3,
            ..spec()
        },
        0,
    );
    let holder = world.instances(number)[1];
    world.hand_back(
        holder,
        InstanceReport {
            affinity: Some(vec!["k".into()]),
            ..Default::default()
        },
    );
    for task in 1..=2 {
        world.core.submit(world.now, number, vec![None], None).unwrap();
        world.core.set_affinity(number, task..task + 1, vec!["k".into()]);
        world.run_until_idle();
    }
    assert_eq!(
        (
            Vec::from(world.processes[&holder].tasks.clone()),
            world.running(number)
        ),
        (vec![1], 2)
    );
}

#[test]
fn a_suspended_session_finishes_what_runs_and_keeps_the_rest() {
    let mut world = World::new("cpu=1");
    let number = world.open(
        SessionSpec {
            min_instances: 1,
            ..spec()
        },
        3,
    );
    let state = |world: &World| {
        world
            .core
            .open_session_info(number)
            .map(|info| (info.suspension, info.counts.pending))
    };
    world.core.set_suspended(world.now, number, true).unwrap();
    world.run_until_idle();
    assert_eq!(state(&world), Some((Some(Suspension::Suspending), 2)));
    world.finish(number);
    assert_eq!(
        (state(&world), world.processes.len()),
        (Some((Some(Suspension::Suspended), 2)), 0)
    );
    world.core.set_suspended(world.now, number, false).unwrap();
    world.run_until_idle();
    assert_eq!(state(&world), Some((None, 1)));
}
