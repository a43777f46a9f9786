//! Instances started ahead of need. Each has done its imports and served nobody.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::host::Host;
use crate::launch::{Launch, Started};
use flame_wire::lock;

pub(crate) const LINGER: Duration = Duration::from_secs(120);
/// Enough for a program that makes one service after another.
pub(crate) const BRIEF_LINGER: Duration = Duration::from_secs(2);
const HEAD_START: Duration = Duration::from_millis(10);
/// Each is a whole Python process that no session has paid for.
const MAX_SPARES: usize = 8;
/// A sandboxed spare that is taken sooner than this may still be importing, so its launch gets one more.
const WARM_UP: Duration = Duration::from_millis(500);
const MAX_FOR_A_LAUNCH: usize = 4;

struct Spare {
    launch: Arc<Launch>,
    since: Instant,
    linger: Duration,
    /// Dropping it ends the head start.
    waiting: oneshot::Sender<()>,
    /// Of one task, which ends with it.
    started: JoinSet<Result<Started>>,
}

impl Spare {
    fn start(host: Arc<Host>, launch: Arc<Launch>, linger: Duration) -> Self {
        let (own, (waiting, taken)) = (launch.clone(), oneshot::channel());
        let start = async move {
            // The instance that is starting now has the better claim on the CPU, until this one is wanted too.
            let _ = tokio::time::timeout(HEAD_START, taken).await;
            own.start_now(&host).await
        };
        Self { launch, since: Instant::now(), linger, waiting, started: JoinSet::from_iter([start]) }
    }

    async fn ready(mut self) -> Option<Started> {
        drop(self.waiting);
        self.started.join_next().await?.ok()?.ok()
    }
}

/// The oldest first.
#[derive(Default)]
pub(crate) struct Spares(Mutex<Vec<Spare>>);

impl Spares {
    fn with<T>(&self, act: impl FnOnce(&mut Vec<Spare>) -> T) -> T {
        act(&mut lock(&self.0))
    }
}

/// Takes the oldest spare that was started for the same launch, if there is one, and starts the next.
pub(crate) async fn take(host: &Arc<Host>, launch: &Arc<Launch>, linger: Duration) -> Result<Started> {
    let spare = host.spares.with(|all| all.extract_if(.., |spare| spare.launch.is_same_as(launch)).next());
    let is_in_demand =
        launch.is_isolated() && spare.as_ref().is_some_and(|spare| spare.since.elapsed() < WARM_UP);
    let wanted = if is_in_demand { 2 } else { 1 };
    let ready = match spare {
        Some(spare) => spare.ready().await,
        None => None,
    };
    let started =
        match ready.and_then(|mut ready| ready.process.wait().now_or_never().is_none().then_some(ready)) {
            Some(started) => started,
            None => launch.start_now(host).await?,
        };
    let most = if launch.is_isolated() { MAX_FOR_A_LAUNCH } else { 1 };
    host.spares.with(|all| {
        let room = most.saturating_sub(all.iter().filter(|spare| spare.launch.is_same_as(launch)).count());
        all.extend((0..room.min(wanted)).map(|_| Spare::start(host.clone(), launch.clone(), linger)));
        all.drain(..all.len().saturating_sub(MAX_SPARES));
    });
    let host = Arc::downgrade(host);
    tokio::spawn(async move {
        tokio::time::sleep(linger).await;
        host.upgrade()
            .inspect(|host| host.spares.with(|all| all.retain(|spare| spare.since.elapsed() < spare.linger)));
    });
    Ok(started)
}
