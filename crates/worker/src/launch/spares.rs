//! Instances started ahead of need. Each has done its imports and served nobody.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::start::Started;
use super::{Launch, Launcher};
use flame_wire::lock;

const HEAD_START: Duration = Duration::from_millis(10);
/// Each is a whole Python process that no session has paid for.
const MAX_SPARES: usize = 8;
/// A sandboxed spare that is taken sooner than this may still be importing, so its launch gets one more.
const WARM_UP: Duration = Duration::from_millis(500);
const MAX_FOR_A_LAUNCH: usize = 4;

struct Spare {
    launch: Arc<Launch>,
    since: Instant,
    /// Dropping it ends the head start.
    waiting: oneshot::Sender<()>,
    /// Of one task, which ends with it.
    started: JoinSet<Result<Started>>,
}

impl Spare {
    fn start(launcher: Arc<Launcher>, launch: Arc<Launch>) -> Self {
        let own = launch.clone();
        let (waiting, taken) = oneshot::channel();
        let start = async move {
            // The instance that is starting now gets the CPU first, until this one is wanted too.
            let _ = tokio::time::timeout(HEAD_START, taken).await;
            launcher.start_now(&own.plan).await
        };
        Self {
            launch,
            since: Instant::now(),
            waiting,
            started: JoinSet::from_iter([start]),
        }
    }

    fn suits(&self, launch: &Launch) -> bool {
        self.launch.plan.is_same_as(&launch.plan)
    }

    fn has_expired(&self) -> bool {
        self.launch
            .plan
            .spare_linger
            .is_none_or(|linger| self.since.elapsed() >= linger)
    }

    /// `None` if it could not start, or has exited since.
    async fn ready(mut self) -> Option<Started> {
        drop(self.waiting);
        let mut started = self.started.join_next().await?.ok()?.ok()?;
        let has_exited = started.process.wait().now_or_never().is_some();
        (!has_exited).then_some(started)
    }
}

/// The oldest first.
#[derive(Default)]
pub(super) struct Spares(Mutex<Vec<Spare>>);

impl Launcher {
    /// Takes the oldest spare that was started for the same launch, if there is one, and starts the next.
    pub(super) async fn take_spare(
        self: &Arc<Self>,
        launch: &Arc<Launch>,
        linger: Duration,
    ) -> Result<Started> {
        let spare = lock(&self.spares.0)
            .extract_if(.., |spare| spare.suits(launch))
            .next();
        let is_in_demand = launch.plan.is_isolated()
            && spare
                .as_ref()
                .is_some_and(|spare| spare.since.elapsed() < WARM_UP);
        let ready = match spare {
            Some(spare) => spare.ready().await,
            None => None,
        };
        let started = match ready {
            Some(started) => started,
            None => self.start_now(&launch.plan).await?,
        };
        self.add_spares(launch, if is_in_demand { 2 } else { 1 });

        let launcher = Arc::downgrade(self);
        tokio::spawn(async move {
            tokio::time::sleep(linger).await;
            if let Some(launcher) = launcher.upgrade() {
                lock(&launcher.spares.0).retain(|spare| !spare.has_expired());
            }
        });
        Ok(started)
    }

    fn add_spares(self: &Arc<Self>, launch: &Arc<Launch>, wanted: usize) {
        let mut all = lock(&self.spares.0);
        let most = if launch.plan.is_isolated() {
            MAX_FOR_A_LAUNCH
        } else {
            1
        };
        let present = all.iter().filter(|spare| spare.suits(launch)).count();
        for _ in 0..wanted.min(most.saturating_sub(present)) {
            all.push(Spare::start(self.clone(), launch.clone()));
        }
        let excess = all.len().saturating_sub(MAX_SPARES);
        all.drain(..excess);
    }
}
