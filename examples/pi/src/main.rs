//! Estimates pi by throwing darts at a square and counting those inside its quarter circle.
//!
//! One program plays both parts: run by hand it is the client, and run by a worker it is the service.

use flame_sdk::{ApplicationSpec, Client, SessionSpec, service};
use futures_util::TryStreamExt;

const TASKS: u64 = 10_000;
const DARTS_PER_TASK: u64 = 20_000;

fn hits(seed: u64) -> u64 {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut squared = || random.f64().powi(2);
    (0..DARTS_PER_TASK)
        .filter(|_| squared() + squared() < 1.0)
        .count() as u64
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    if service::is_instance() {
        return Ok(service::serve(|seed| Ok(hits(seed)))?);
    }

    let client = Client::connect().await?;
    let spec = ApplicationSpec {
        command: Some(std::env::current_exe()?.display().to_string()),
        ..Default::default()
    };
    client.put_application("pi", spec).await?;

    let session = client.create_session(SessionSpec::new("pi")).await?;
    let total = session
        .map(0..TASKS)
        .try_fold(0, async |sum, hits: u64| Ok(sum + hits))
        .await;
    session.close().await?;

    let darts = TASKS * DARTS_PER_TASK;
    println!(
        "pi is about {:.4} ({darts} darts in {TASKS} tasks)",
        4.0 * total? as f64 / darts as f64
    );
    Ok(())
}
