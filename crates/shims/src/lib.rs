//! Services that run programs which have no SDK. Each is an ordinary native service, so it works the
//! same with no isolation, in a sandbox and in a microVM.

mod http;
pub mod map;
mod program;
mod stdio;
mod task;
#[cfg(feature = "wasm")]
mod wasm;

use std::ffi::OsString;

use anyhow::{Context, Result, bail};
use flame_sdk::service::run;
use flame_wire::shims::{ShimOptions, ShimSettings};

use crate::program::Program;

/// `words` are the settings and the command.
pub fn serve(words: &[OsString]) -> Result<()> {
    let [settings, command @ ..] = words else {
        bail!("a shim is started by a Flame worker")
    };
    let settings: ShimSettings =
        serde_json::from_slice(settings.as_encoded_bytes()).context("a shim is started by a Flame worker")?;

    let program = Program::new(command, settings.is_lease)?;
    Ok(match settings.options {
        ShimOptions::Host => bail!("the Host shim has no program of its own"),
        ShimOptions::Stdio { by_line: false } => run(stdio::PerTask(program)),
        ShimOptions::Stdio { by_line: true } => run(stdio::ByLine::new(program)),
        ShimOptions::Http(options) => run(http::Http::new(program, options)),
        #[cfg(feature = "wasm")]
        ShimOptions::Wasm { memory } => run(wasm::Wasm::new(
            command,
            memory,
            settings.variables,
            settings.is_lease,
        )?),
        #[cfg(not(feature = "wasm"))]
        ShimOptions::Wasm { .. } => bail!("this worker was built without the `wasm` feature"),
    }?)
}
