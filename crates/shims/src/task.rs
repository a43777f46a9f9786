//! Stopping and failing a task, the same way in every shim.

use std::sync::mpsc;
use std::time::Duration;

use flame_sdk::service::TaskContext;

/// How often a wait looks whether its task has been cancelled.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Runs `work`, which cannot look for itself. Once the task should stop, `stop` is called at every poll.
pub(crate) fn watched<T>(
    task: &TaskContext<'_>,
    mut stop: impl FnMut() + Send,
    work: impl FnOnce() -> T,
) -> T {
    let (done, finished) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while finished.recv_timeout(POLL_INTERVAL) == Err(mpsc::RecvTimeoutError::Timeout) {
                if task.should_stop() {
                    stop();
                }
            }
        });
        let _done = done;
        work()
    })
}

/// An error with all its causes, as a task's failure.
pub(crate) fn failure(error: anyhow::Error) -> flame_sdk::service::Failure {
    format!("{error:#}").into()
}
