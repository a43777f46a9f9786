//! `square serve` is a service that squares a number. `square run APP N` has APP square 0 to N - 1.

use flame_sdk::{Client, SessionSpec, service};
use futures_util::TryStreamExt;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [command] if command == "serve" => Ok(service::serve(|n: i64| {
            Ok(n.checked_mul(n).ok_or("too large")?)
        })?),
        [command, application, count] if command == "run" => Ok(run(application, count.parse()?)?),
        _ => Err("usage: square serve | square run APP N".into()),
    }
}

#[tokio::main(flavor = "current_thread")]
async fn run(application: &str, count: i64) -> flame_sdk::Result<()> {
    let session = Client::connect()
        .await?
        .create_session(SessionSpec::new(application))
        .await?;
    let squares = session.map::<_, i64>(0..count).try_collect::<Vec<_>>().await;
    session.close().await?;
    for square in squares? {
        println!("{square}");
    }
    Ok(())
}
