//! Instances started ahead of need. Each has done its imports and served nobody.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::FutureExt;
use tokio::task::JoinSet;

use crate::host::Host;
use crate::launch::{Launch, Started};
use flame_wire::lock;

const LINGER: Duration = Duration::from_secs(120);
const HEAD_START: Duration = Duration::from_millis(10);
/// Each is a whole Python process that no session has paid for.
const MAX_SPARES: usize = 8;

struct Spare {
    launch: Arc<Launch>,
    since: Instant,
    /// Of one task, which ends with it.
    started: JoinSet<Result<Started>>,
}

/// The oldest first.
#[derive(Default)]
pub(crate) struct Spares(Mutex<Vec<Spare>>);

impl Spares {
    fn with<T>(&self, act: impl FnOnce(&mut Vec<Spare>) -> T) -> T {
        act(&mut lock(&self.0))
    }
}

/// Takes the spare that was started for the same launch, if there is one, and starts the next.
pub(crate) async fn take(host: &Arc<Host>, launch: &Arc<Launch>) -> Result<Started> {
    let spare = host.spares.with(|all| all.extract_if(.., |spare| spare.launch.is_same_as(launch)).next());
    let ready = match spare {
        Some(mut spare) => spare.started.join_next().await.and_then(|joined| joined.ok()?.ok()),
        None => None,
    };
    let started =
        match ready.and_then(|mut ready| ready.process.wait().now_or_never().is_none().then_some(ready)) {
            Some(started) => started,
            None => launch.start_now(host).await?,
        };
    let (own_host, own_launch) = (host.clone(), launch.clone());
    let start = async move {
        // The instance that is starting now has the better claim on the CPU.
        tokio::time::sleep(HEAD_START).await;
        own_launch.start_now(&own_host).await
    };
    host.spares.with(|all| {
        if all.iter().all(|spare| !spare.launch.is_same_as(launch)) {
            all.push(Spare {
                launch: launch.clone(),
                since: Instant::now(),
                started: JoinSet::from_iter([start]),
            });
            all.drain(..all.len().saturating_sub(MAX_SPARES));
        }
    });
    let host = Arc::downgrade(host);
    tokio::spawn(async move {
        tokio::time::sleep(LINGER).await;
        host.upgrade()
            .inspect(|host| host.spares.with(|all| all.retain(|spare| spare.since.elapsed() < LINGER)));
    });
    Ok(started)
}
