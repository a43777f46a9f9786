//! How much a tenant, or isolated code, may open and register. The manager holds all of it in memory.

use crate::model::{Caller, ErrorCode, Result, SessionSpec, payload_size, split_name};
use crate::state::Cluster;

const MAX_OPEN_SESSIONS: usize = 10_000;
/// Of common data and tokens, over those sessions.
const MAX_SESSION_BYTES: usize = 1 << 30;
const MAX_APPLICATIONS: usize = 10_000;

fn size_of_spec(spec: &SessionSpec) -> usize {
    payload_size(&spec.common_data)
        + spec
            .tokens
            .iter()
            .map(|(name, token)| name.len() + token.len())
            .sum::<usize>()
}

impl Cluster {
    pub(crate) fn admit_session(&self, caller: &Caller, spec: &SessionSpec) -> Result<()> {
        if caller.is_administrator() {
            return Ok(());
        }
        if let Some(parent) = caller.parent() {
            let most = self.open(parent)?.info.spec.priority;
            if spec.priority > most {
                return Err(ErrorCode::PermissionDenied.error(format!(
                    "an isolated instance cannot ask for a priority above its session's, which is {most}"
                )));
            }
        }
        // What the administrator opens in person does not count against its isolated instances.
        let own = self
            .sessions
            .values()
            .filter(|it| it.tenant == caller.tenant && (!it.tenant.is_empty() || it.info.parent.is_some()));
        let mut count = 1;
        let mut bytes = size_of_spec(spec);
        for session in own {
            count += 1;
            bytes += size_of_spec(&session.info.spec);
        }
        if count > MAX_OPEN_SESSIONS || bytes > MAX_SESSION_BYTES {
            return Err(ErrorCode::TooLarge.error(format!(
                "a tenant may have {MAX_OPEN_SESSIONS} open sessions, with 1 GiB of common data in all; \
                 close some"
            )));
        }
        Ok(())
    }

    pub(crate) fn check_room_for_application(&self, caller: &Caller) -> Result<()> {
        let own = self
            .applications
            .keys()
            .filter(|name| split_name(name).0 == &*caller.tenant);
        if !caller.is_administrator() && own.count() >= MAX_APPLICATIONS {
            return Err(ErrorCode::TooLarge.error(format!(
                "a tenant may have {MAX_APPLICATIONS} applications; unregister some"
            )));
        }
        Ok(())
    }
}
