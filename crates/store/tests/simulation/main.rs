//! The real core and store under a simulated network, clock and workers. A seed decides every
//! delay and fault; then the faults stop, and everything must finish.
//!
//! `SIMULATION_SEEDS=FIRST..END` chooses the seeds.

mod manager;
mod worker;
mod world;

use world::World;

fn seeds() -> std::ops::Range<u64> {
    let text = std::env::var("SIMULATION_SEEDS").unwrap_or_else(|_| "0..40".into());
    let (first, end) = text.split_once("..").expect("SIMULATION_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn simulate(with_faults: bool) {
    let mut succeeded = 0;
    for seed in seeds() {
        let run = std::panic::catch_unwind(|| World::new(seed, with_faults).run());
        succeeded += run.unwrap_or_else(|_| panic!("repeat it with SIMULATION_SEEDS={seed}..{}", seed + 1));
    }
    assert!(succeeded > 0, "the simulation did no work");
}

#[test]
fn without_faults_no_task_runs_twice() {
    simulate(false);
}

#[test]
fn under_faults_every_accepted_task_gets_one_outcome() {
    simulate(true);
}
