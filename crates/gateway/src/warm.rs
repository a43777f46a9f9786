//! The sessions that stateless calls share: one for each version and `setup`, closed when it is idle.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use flame_core::{Caller, Cluster, Event, Millis, Payload, Result, SessionKey, SessionSpec};
use flame_wire::lock;

use crate::Gateway;
use crate::reply::random_name;

pub const PREFIX: &str = "warm_";
const IDLE: Millis = 60_000;
/// Without a limit, a burst of quick calls to an app that names no CPU would start a process each.
const MAX_INSTANCES: u32 = 32;

/// Who calls which version with which `setup`.
type Purpose = (Caller, String, Payload);

#[derive(Default)]
pub struct WarmSessions(Mutex<HashMap<Purpose, (SessionKey, String)>>);

impl WarmSessions {
    /// Runs on the core's task, so the session cannot close before the call is submitted.
    pub fn get(
        &self,
        core: &mut Cluster,
        caller: &Caller,
        now: Millis,
        spec: SessionSpec,
    ) -> Result<(SessionKey, String)> {
        let mut known = lock(&self.0);
        let purpose = (caller.clone(), spec.application.clone(), spec.common_data.clone());
        // One that has given up on starting instances would fail every call from now on.
        let works = |key| {
            core.open_session_info(key)
                .is_some_and(|it| it.events.iter().all(|event| event.code != Event::GAVE_UP))
        };
        if let Some(session) = known.get(&purpose).filter(|(key, _)| works(*key)) {
            return Ok(session.clone());
        }
        let id = random_name(PREFIX);
        let key = core.create_session(
            now,
            caller,
            &id,
            SessionSpec { max_instances: Some(MAX_INSTANCES), ..spec },
        )?;
        known.insert(purpose, (key, id.clone()));
        Ok((key, id))
    }
}

/// A user's own session may begin with the prefix too.
fn is_warm(id: &str) -> bool {
    id.strip_prefix(PREFIX).is_some_and(|rest| rest.len() == 32 && hex::decode(rest).is_ok())
}

/// Sessions are found by name, so that those of an earlier manager are closed too.
pub async fn close_idle(gateway: Gateway) {
    loop {
        tokio::time::sleep(Duration::from_millis(IDLE / 4)).await;
        let shared = gateway.clone();
        gateway.manager.tend(move |core, now| {
            let open: Vec<_> = core.open_sessions().filter_map(|key| core.open_session_info(key)).collect();
            for session in open.iter().filter(|it| {
                is_warm(flame_core::split_name(&it.id).1) && it.counts.pending + it.counts.running == 0
            }) {
                if session.last_task_at.unwrap_or(session.created) + IDLE <= now {
                    let _ = core.close_session(now, session.key, true);
                }
            }
            lock(&shared.warm.0).retain(|_, (key, _)| core.check_open(*key).is_ok());
        });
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
