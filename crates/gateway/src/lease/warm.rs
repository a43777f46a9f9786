//! The sessions that stateless calls share: one for each version and `setup`, closed when it is idle.

use std::time::Duration;

use flame_core::{Millis, SessionSpec};
use flame_manager::{Destination, Manager};

use crate::http::reply::random_name;

pub const PREFIX: &str = "warm_";
const IDLE: Millis = 60_000;
/// Without a limit, a burst of quick calls to an app that names no CPU would start a process each.
const MAX_INSTANCES: u32 = 32;

pub fn destination(spec: SessionSpec) -> Destination {
    let spec = SessionSpec {
        max_instances: Some(MAX_INSTANCES),
        ..spec
    };
    Destination::Shared {
        new_id: random_name(PREFIX),
        spec,
    }
}

/// A user's own session may begin with the prefix too.
fn is_warm(id: &str) -> bool {
    id.strip_prefix(PREFIX)
        .is_some_and(|rest| rest.len() == 32 && hex::decode(rest).is_ok())
}

pub async fn close_idle(manager: Manager) {
    loop {
        tokio::time::sleep(Duration::from_millis(IDLE / 4)).await;
        if let Err(error) = manager.close_idle_shared_sessions(is_warm, IDLE) {
            tracing::error!("cannot close idle warm sessions: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_gateway_s_own_sessions_count_as_warm() {
        assert!(is_warm(&random_name(PREFIX)) && !is_warm("warm_pool"));
    }
}
