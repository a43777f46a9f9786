//! Services that run programs which have no SDK. Each is an ordinary native service, so it works the
//! same on the host, in a sandbox and in a microVM.

mod http;
pub mod map;
mod program;
mod stdio;
#[cfg(feature = "wasm")]
mod wasm;

use std::ffi::OsString;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use flame_sdk::service::{TaskContext, run};
use flame_wire::shims::{ShimOptions, ShimPlan};

use crate::program::Program;

/// How often a wait looks whether its task has been cancelled.
const GLANCE: Duration = Duration::from_millis(20);

/// `words` are the plan and the command.
pub fn serve(words: &[OsString]) -> Result<()> {
    let [plan, command @ ..] = words else { bail!("a shim is started by a Flame worker") };
    let plan: ShimPlan =
        serde_json::from_slice(plan.as_encoded_bytes()).context("a shim is started by a Flame worker")?;

    let program = Program::new(command, plan.is_lease)?;
    Ok(match plan.options {
        ShimOptions::Host => bail!("the Host shim has no program of its own"),
        ShimOptions::Stdio { by_line: false } => run(stdio::PerTask(program)),
        ShimOptions::Stdio { by_line: true } => run(stdio::ByLine::new(program)),
        ShimOptions::Http(options) => run(http::Http::new(program, options)),
        #[cfg(feature = "wasm")]
        ShimOptions::Wasm { memory } => run(wasm::Wasm::new(command, memory, plan.variables, plan.is_lease)?),
        #[cfg(not(feature = "wasm"))]
        ShimOptions::Wasm { .. } => bail!("this worker was built without the `wasm` feature"),
    }?)
}

/// Runs `work`, which cannot look for itself. Once the task should stop, `stop` is called at every glance.
fn watched<T>(task: &TaskContext<'_>, mut stop: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    let (done, finished) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while finished.recv_timeout(GLANCE) == Err(mpsc::RecvTimeoutError::Timeout) {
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
fn failure(error: anyhow::Error) -> flame_sdk::service::Failure {
    format!("{error:#}").into()
}
