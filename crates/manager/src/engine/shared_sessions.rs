//! Sessions that a caller's unrelated tasks share, so that each finds a warm instance.

use std::collections::HashMap;

use flame_core::{Caller, Cluster, Event, Millis, Payload, Result, SessionNumber, SessionSpec};

/// Who calls which application with which common data.
type Purpose = (Caller, String, Payload);

#[derive(Default)]
pub(crate) struct SharedSessions(HashMap<Purpose, (SessionNumber, String)>);

impl SharedSessions {
    /// The number and id of the session for this purpose. If none works, it opens one as `new_id`.
    pub fn find_or_create(
        &mut self,
        core: &mut Cluster,
        now: Millis,
        caller: &Caller,
        new_id: String,
        spec: SessionSpec,
    ) -> Result<(SessionNumber, String)> {
        let purpose = (caller.clone(), spec.application.clone(), spec.common_data.clone());
        if let Some((number, id)) = self.0.get(&purpose)
            && still_works(core, *number)
        {
            return Ok((*number, id.clone()));
        }
        let number = core.create_session(now, caller, &new_id, spec)?;
        self.0.insert(purpose, (number, new_id.clone()));
        Ok((number, new_id))
    }

    pub fn forget_closed(&mut self, core: &Cluster) {
        self.0.retain(|_, (number, _)| core.check_open(*number).is_ok());
    }
}

/// A session that has given up on starting instances would fail every task from now on.
fn still_works(core: &Cluster, number: SessionNumber) -> bool {
    let info = core.open_session_info(number);
    info.is_some_and(|info| info.events.iter().all(|event| event.code != Event::GAVE_UP))
}
