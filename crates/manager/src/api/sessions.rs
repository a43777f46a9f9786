//! Opening, finding and ending sessions.

use flame_core::{
    Caller, Cluster, ErrorCode, Millis, Result, SessionInfo, SessionNumber, SessionSpec, split_name,
};

use super::Manager;

/// How a caller names a session.
pub enum SessionRef {
    /// By the id that the caller knows.
    Id(String),
    /// One that the caller has just read. It stays that session, even if its id is used again.
    Found(Box<SessionInfo>),
}

impl SessionRef {
    /// The session's number, and its id as the caller knows it.
    pub(super) fn resolve(self, core: &Cluster, caller: &Caller) -> Result<(SessionNumber, String)> {
        match self {
            Self::Id(id) => Ok((core.session_for(caller, &id)?, id)),
            Self::Found(info) => Ok((info.number, info.id)),
        }
    }
}

impl Manager {
    pub async fn create_session(&self, id: String, spec: SessionSpec) -> Result<SessionInfo> {
        self.session_after(move |core, caller, now| core.create_session(now, caller, &id, spec))
            .await
    }

    /// Finds an open session. With a spec, it creates a missing one and checks an existing one.
    pub(crate) async fn open_session(&self, id: String, spec: Option<SessionSpec>) -> Result<SessionInfo> {
        self.session_after(move |core, caller, now| core.open_session(now, caller, &id, spec))
            .await
    }

    /// An open or closed session.
    pub async fn session(&self, id: String) -> Result<SessionInfo> {
        self.session_after(move |core, caller, _| core.session_for(caller, &id))
            .await
    }

    /// For each id, the number of the open session that has it.
    pub async fn numbers_if_open(&self, ids: Vec<String>) -> Result<Vec<Option<SessionNumber>>> {
        self.with_core(move |core, caller, _| {
            let if_open = |id: &String| {
                let number = core.session_for(caller, id).ok()?;
                core.check_open(number).is_ok().then_some(number)
            };
            Ok(ids.iter().map(if_open).collect())
        })
        .await
    }

    pub(crate) async fn set_suspended(&self, id: String, is_suspended: bool) -> Result<SessionInfo> {
        self.session_after(move |core, caller, now| {
            let number = core.session_for(caller, &id)?;
            core.set_suspended(now, number, is_suspended)?;
            Ok(number)
        })
        .await
    }

    /// Starts a lease's idle time again.
    pub async fn keep_alive(&self, session: SessionRef) -> Result<SessionInfo> {
        self.session_after(move |core, caller, now| {
            let (number, _) = session.resolve(core, caller)?;
            core.keep_alive(now, number)?;
            Ok(number)
        })
        .await
    }

    /// Without `force`, it refuses while a task is running. Returns the session as it closed, unless it was
    /// closed before.
    pub async fn close_session(&self, session: SessionRef, force: bool) -> Result<Option<SessionInfo>> {
        self.with_core(move |core, caller, now| {
            let (number, _) = session.resolve(core, caller)?;
            let closed = core.close_session(now, number, force)?;
            Ok(closed.map(|info| caller.view_session(info)))
        })
        .await
    }

    /// Returns the session as it last was.
    pub(crate) async fn delete_session(&self, id: String) -> Result<SessionInfo> {
        let info = self.session(id).await?;
        let number = info.number;
        self.with_core(move |core, _, _| core.delete_session(number))
            .await?;
        Ok(info)
    }

    /// Closes the shared sessions of all tenants that have had no task for `idle`. It does not count as a
    /// request. They are known by their ids, so that those of an earlier manager are closed too.
    pub fn close_idle_shared_sessions(&self, is_shared: fn(&str) -> bool, idle: Millis) -> Result<()> {
        self.caller.must_be_administrator()?;
        self.send(move |engine| {
            let core = &mut engine.core;
            let open: Vec<_> = core
                .open_sessions()
                .filter_map(|number| core.open_session_info(number))
                .collect();
            for session in open {
                let (_, id) = split_name(&session.id);
                let has_tasks = session.counts.pending + session.counts.running > 0;
                let last_used = session.last_task_at.unwrap_or(session.created);
                if is_shared(id) && !has_tasks && last_used + idle <= engine.now {
                    let _ = core.close_session(engine.now, session.number, true);
                }
            }
            engine.shared_sessions.forget_closed(core);
        });
        Ok(())
    }

    pub async fn why_waiting(&self, id: String) -> Result<Option<String>> {
        self.with_core(move |core, caller, _| Ok(core.why_waiting(core.session_for(caller, &id)?)))
            .await
    }

    /// The latest few, oldest first.
    pub async fn open_sessions(&self, most: usize) -> Result<Vec<SessionInfo>> {
        self.with_core(move |core, caller, _| {
            let visible = core
                .open_sessions()
                .rev()
                .filter(|number| core.is_visible(caller, *number))
                .take(most);
            let mut sessions: Vec<_> = visible
                .filter_map(|number| core.open_session_info(number))
                .map(|info| caller.view_session(info))
                .collect();
            sessions.reverse();
            Ok(sessions)
        })
        .await
    }

    /// The latest closed first.
    pub async fn closed_sessions(&self, most: usize) -> Result<Vec<SessionInfo>> {
        let read = if self.caller.is_administrator() {
            most
        } else {
            usize::MAX
        };
        let closed = self
            .store
            .read(move |store| store.closed_sessions(read))
            .await?
            .into_iter();
        Ok(closed
            .filter(|info| self.caller.sees_session(info))
            .take(most)
            .map(|info| self.caller.view_session(info))
            .collect())
    }

    /// Open sessions, then closed ones from the latest.
    pub async fn sessions(&self) -> Result<Vec<SessionInfo>> {
        let mut sessions = self.open_sessions(usize::MAX).await?;
        let closed = self.closed_sessions(usize::MAX).await?;
        let closed_since: std::collections::HashSet<_> = closed.iter().map(|info| info.number).collect();
        sessions.retain(|info| !closed_since.contains(&info.number));
        sessions.extend(closed);
        Ok(sessions)
    }

    /// Runs a function that names a session, and describes that session, open or closed.
    async fn session_after(
        &self,
        act: impl FnOnce(&mut Cluster, &Caller, Millis) -> Result<SessionNumber> + Send + 'static,
    ) -> Result<SessionInfo> {
        let act_and_describe = |core: &mut Cluster, caller: &Caller, now| {
            let number = act(core, caller, now)?;
            Ok((number, core.open_session_info(number)))
        };
        let (number, open) = self.with_core(act_and_describe).await?;
        let found = match open {
            Some(info) => Some(info),
            None => self.store.read(move |store| store.session(number)).await?,
        };
        let info =
            found.ok_or_else(|| ErrorCode::NotFound.error("session not found: it has just been deleted"))?;
        Ok(self.caller.view_session(info))
    }
}
