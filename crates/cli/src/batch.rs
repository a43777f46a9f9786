//! What `flmping` and `flmexec` share: one session, many equal tasks, a progress bar.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use flame_sdk::{Client, ErrorCode, Payload, SessionSpec};
use futures_util::StreamExt;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use crate::output::say;

/// Runs the tasks and hands each result to `take`, in order. The session is closed whatever happens.
/// Returns the session's id and the time that the tasks took.
pub async fn run(
    client: &Client,
    spec: SessionSpec,
    input: Payload,
    count: usize,
    mut take: impl FnMut(flame_sdk::Result<Payload>) -> Result<()>,
) -> Result<(String, Duration)> {
    let began = Instant::now();
    let session = client.create_session(spec).await?;
    let work = async {
        let id = session.id();
        let millis = began.elapsed().as_millis();
        let total = count as u64;
        say(format_args!(
            "Session <{id}> was created in <{millis} ms>, start to run <{}> tasks in the session:\n",
            HumanCount(total)
        ))?;
        let began = Instant::now();
        let progress = Progress::new(total);
        let mut done = 0;
        let mut results = session.map_bytes(std::iter::repeat_n(input, count));
        while let Some(result) = results.next().await {
            match result {
                Err(error) if ends_the_run(&error) => return Err(error.into()),
                result => take(result)?,
            }
            done += 1;
            progress.set(done);
        }
        Ok((id.to_owned(), began.elapsed()))
    };
    let result = tokio::select! {
        result = work => result,
        () = crate::signals::stop_signal() => Err(anyhow!("interrupted")),
    };
    let closed = tokio::time::timeout(
        Duration::from_secs(if result.is_ok() { 120 } else { 2 }),
        session.close(),
    )
    .await;
    result.and_then(|done| Ok(closed??).map(|_| done))
}

/// Whether the error is the whole session's, and not one task's.
pub fn ends_the_run(error: &flame_sdk::Error) -> bool {
    use ErrorCode::{Internal, NotFound, PermissionDenied, SessionClosed, Unauthenticated, Unavailable};
    matches!(
        error.code,
        Unavailable | SessionClosed | NotFound | Internal | Unauthenticated | PermissionDenied
    )
}

pub fn say_completed(count: usize, took: Duration) -> Result<()> {
    say(format_args!(
        "\n<{}> tasks was completed in <{} ms>.",
        HumanCount(count as u64),
        took.as_millis()
    ))
}

/// On stderr, and only on a terminal. A run that ends within half a second never shows it.
pub struct Progress {
    bar: Option<ProgressBar>,
    done: Arc<AtomicU64>,
    painter: tokio::task::JoinHandle<()>,
}

impl Progress {
    pub fn new(total: u64) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} tasks, {eta} left");
        let bar = std::io::stderr().is_terminal().then(|| {
            ProgressBar::with_draw_target(Some(total), indicatif::ProgressDrawTarget::hidden())
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        });
        let done = Arc::new(AtomicU64::new(0));
        let painted = bar.clone();
        let count = done.clone();
        let painter = tokio::spawn(async move {
            let Some(bar) = painted else { return };
            tokio::time::sleep(Duration::from_millis(500)).await;
            bar.set_draw_target(indicatif::ProgressDrawTarget::stderr());
            loop {
                bar.set_position(count.load(Relaxed));
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        });
        Self { bar, done, painter }
    }

    /// For a total that is not known in advance.
    pub fn expect_one_more(&self) {
        if let Some(bar) = &self.bar {
            bar.update(|state| state.set_len(state.len().unwrap_or(0) + 1));
        }
    }

    /// Takes the bar off the screen while `print` uses it.
    pub fn aside<T>(&self, uses_screen: bool, print: impl FnOnce() -> T) -> T {
        match self.bar.as_ref().filter(|bar| uses_screen && !bar.is_hidden()) {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }

    pub fn set(&self, done: u64) {
        self.done.store(done, Relaxed);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.painter.abort();
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}
