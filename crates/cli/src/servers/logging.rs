//! The servers' own log, on stderr.

use tracing::Level;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

/// `RUST_LOG` takes a level, or `target=level` pairs.
pub fn init() {
    let default = || {
        Targets::new()
            .with_default(Level::WARN)
            .with_target("flame", Level::INFO)
    };
    let filter = flame_config::home::variable("RUST_LOG").map_or_else(default, |text| {
        text.parse()
            .inspect_err(|error| eprintln!("warning: RUST_LOG is ignored: {error}"))
            .unwrap_or_else(|_| default())
    });
    // A log that cannot be written, as on a full disk, must not stop the server.
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let is_json = flame_config::home::variable("FLAME_LOG_FORMAT")
        .is_some_and(|format| format.trim().eq_ignore_ascii_case("json"));
    let lines = if is_json {
        lines.with_target(true).json().flatten_event(true).boxed()
    } else {
        lines.boxed()
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
}
