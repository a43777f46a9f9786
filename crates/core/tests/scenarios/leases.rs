use flame_core::{EndReason, Exit, Outcome, SessionSpec, Status};

use crate::world::{SECOND, World, reserving};

fn lease() -> SessionSpec {
    SessionSpec {
        idle_timeout_ms: Some(60 * SECOND),
        ..reserving("mem=100m")
    }
}

#[test]
fn idleness_counts_from_the_end_of_the_last_call_or_keepalive() {
    let mut world = World::new("cpu=1");
    let session = world.open(lease(), 1);
    world.advance(3600 * SECOND);
    world.finish(session);
    world.advance(59 * SECOND);
    world.core.keep_alive(world.now, session).unwrap();
    world.advance(59 * SECOND);
    assert_eq!((world.ended.get(&session), world.processes.len()), (None, 1));
    world.advance(2 * SECOND);
    assert_eq!(
        (world.ended.get(&session), world.processes.len()),
        (Some(&EndReason::Expired), 0)
    );
}

#[test]
fn a_lease_is_never_replaced() {
    let mut world = World::new("cpu=1");
    let session = world.open(lease(), 2);
    world.end(
        session,
        Outcome::failure(Status::Crashed, "exit 17"),
        1000,
        Some(Exit::Died("exit 17".into())),
    );
    assert_eq!(world.ended[&session], EndReason::Lost("exit 17".into()));
    assert_eq!((world.status(session, 2), world.starts), (Some(Status::Lost), 1));
}

#[test]
fn leases_that_name_no_cpu_are_limited_by_memory_alone() {
    let mut world = World::new("cpu=1,mem=15000m");
    let sessions: Vec<_> = (0..151).map(|_| world.open(lease(), 1)).collect();
    assert_eq!((world.processes.len(), world.running(sessions[150])), (150, 0));
    world.core.close_session(world.now, sessions[0], true).unwrap();
    world.run_until_idle();
    assert_eq!(world.running(sessions[150]), 1);
}
