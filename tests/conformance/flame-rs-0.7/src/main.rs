//! Run by hand it is a client that makes one check of the cluster at FLAME_ENDPOINT. Run by a worker it is
//! the service. `rate N` prints how many flmping tasks ran per second.

mod checks;
mod service;

use std::time::Instant;

use bytes::Bytes;
use flame_rs::apis::{FlameContext, FlameError};
use flame_rs::{Connection, FlameMessage, Session};
use futures::{StreamExt, TryStreamExt, stream};

/// Each task is a call of its own, so the rate comes from having many under way.
const IN_FLIGHT: usize = 512;

#[derive(Debug, PartialEq)]
struct Text(String);

impl FlameMessage for Text {
    fn encode(&self) -> Result<Bytes, FlameError> {
        Ok(self.0.clone().into())
    }

    fn decode(bytes: &[u8]) -> Result<Self, FlameError> {
        Ok(Self(String::from_utf8_lossy(bytes).into()))
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    if std::env::var_os("FLAME_INSTANCE_ENDPOINT").is_some() {
        return flame_rs::service::run(service::Commands::default()).await;
    }
    let context = FlameContext::from_env()?;
    let cluster = flame_rs::connect_with_context(context.clone()).await?;
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["rate", count] => return Ok(rate(&cluster, count.parse()?).await?),
        ["tasks"] => checks::tasks(&cluster).await?,
        ["filters"] => checks::filters(&cluster).await?,
        ["suspension", directory] => checks::suspension(&cluster, directory).await?,
        ["affinity", directory] => checks::affinity(&cluster, directory).await?,
        ["gang", directory] => checks::gang(&cluster, directory).await?,
        ["objects"] => checks::objects().await?,
        ["package", file] => checks::package(&cluster, &context, file).await?,
        _ => return Err("unknown check".into()),
    }
    println!("conforms");
    Ok(())
}

async fn ping(session: &Session) -> Result<(), FlameError> {
    let reply = session.invoke::<_, Text>(()).await?.await?;
    assert!(reply.unwrap().0.contains("Completed"));
    Ok(())
}

async fn pings(session: &Session, count: usize) -> Result<Vec<()>, FlameError> {
    stream::iter(0..count)
        .map(|_| ping(session))
        .buffer_unordered(IN_FLIGHT)
        .try_collect()
        .await
}

async fn rate(cluster: &Connection, count: usize) -> Result<(), FlameError> {
    let session = cluster.create_session_with("flmping").await?;
    // Untimed, so that the instances have started.
    pings(&session, IN_FLIGHT).await?;
    let start = Instant::now();
    pings(&session, count).await?;
    println!("{:.0}", count as f64 / start.elapsed().as_secs_f64());
    session.close().await
}
