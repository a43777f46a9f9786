//! `round-trip COUNT` runs that many `flmping` tasks one after another, and prints their median time.

use std::time::Instant;

use flame_sdk::{Client, SessionSpec};

const WARM_UP: usize = 50;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let count: std::num::NonZeroUsize = std::env::args()
        .nth(1)
        .ok_or("usage: round-trip COUNT")?
        .parse()?;
    let session = Client::connect()
        .await?
        .create_session(SessionSpec::new("flmping"))
        .await?;
    let mut times = Vec::new();
    for _ in 0..WARM_UP + count.get() {
        let began = Instant::now();
        let output = session.submit(None).await?.await?;
        times.push(began.elapsed());
        if !output.is_some_and(|output| output.starts_with(br#"{"message":"Completed"#)) {
            return Err("a task gave the wrong output".into());
        }
    }
    session.close().await?;
    times[WARM_UP..].sort();
    println!(
        r#"{{"median_seconds": {}}}"#,
        times[WARM_UP + count.get() / 2].as_secs_f64()
    );
    Ok(())
}
