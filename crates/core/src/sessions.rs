//! A session's life, from opening to being forgotten.

use crate::state::{ClosedSession, Session};
use crate::timers::Timer;
use crate::*;

const MAX_ID_BYTES: usize = 512;
const MAX_CONCURRENCY: u32 = 4096;
/// An isolated instance is held to its slot's memory, so a slot that names none is given this.
const ISOLATED_MEMORY: u64 = 1 << 30;
const MAX_GANG: u32 = 4096;
/// Only the latest events are kept.
const MAX_EVENTS: usize = 32;

impl Cluster {
    pub fn create_session(
        &mut self,
        now: Millis,
        caller: &Caller,
        id: &str,
        spec: SessionSpec,
    ) -> Result<SessionKey> {
        let mut spec = checked(id, spec)?;
        let application = self.registration_for(caller, &spec.application)?.application.clone();
        let name = caller.session_name(id);
        let tenant = split_name(&name).0;
        if !tenant.is_empty() {
            caller.check_own(&name)?;
        }
        if tenant != split_name(&application.name).0 && !BUILT_IN.contains(&application.name.as_str()) {
            return Err(ErrorCode::InvalidArgument.error(format!(
                "session <{id}> and application <{}> belong to different tenants",
                application.name
            )));
        }
        if self.keys.contains_key(&name) {
            return Err(ErrorCode::AlreadyExists.error(format!("session <{id}> already exists")));
        }
        self.admit_session(caller, &spec)?;
        let asked =
            (spec.isolation.max(application.spec.isolation), spec.network || application.spec.network);
        (spec.isolation, spec.network) = caller.confine(self.settings.policy(tenant), asked)?;
        spec.application = application.name.clone();
        let key = SessionKey(self.fresh_number(now));
        let slot = self.slot_for(spec.resources, spec.isolation);
        let info = SessionInfo {
            key,
            id: name,
            spec,
            slot,
            created: now,
            parent: caller.parent(),
            ..Default::default()
        };
        self.effects.records.push(Record::Session(Box::new(info.clone())));
        self.index_session(Session::new(info, application));
        self.refresh(now, key);
        Ok(key)
    }

    pub(crate) fn slot_for(&self, asked: Option<Resources>, isolation: Isolation) -> Resources {
        let slot = asked.unwrap_or(self.settings.default_slot);
        if slot.memory == 0 && isolation != Isolation::None {
            Resources { memory: ISOLATED_MEMORY, ..slot }
        } else {
            slot
        }
    }

    /// Finds an open session. With a spec, it creates a missing one and checks an existing one.
    pub fn open_session(
        &mut self,
        now: Millis,
        caller: &Caller,
        id: &str,
        spec: Option<SessionSpec>,
    ) -> Result<SessionKey> {
        let key = match (self.session_for(caller, id), spec.clone()) {
            (Err(_), Some(spec)) => return self.create_session(now, caller, id, spec),
            (found, _) => found?,
        };
        let stored = &self.open(key)?.info;
        let Some(spec) = spec else { return Ok(key) };
        let sent = checked(id, spec)?;
        let slot = self.slot_for(sent.resources, stored.spec.isolation);
        let limit = |spec: &SessionSpec| spec.max_instances.map_or("none".into(), |max| max.to_string());
        let fields = [
            ("application", caller.shown(&stored.spec.application).to_owned(), sent.application.clone()),
            ("resreq", format!("{:?}", stored.slot), format!("{slot:?}")),
            ("min_instances", stored.spec.min_instances.to_string(), sent.min_instances.to_string()),
            ("max_instances", limit(&stored.spec), limit(&sent)),
            ("batch_size", stored.spec.batch_size.to_string(), sent.batch_size.to_string()),
            ("priority", stored.spec.priority.to_string(), sent.priority.to_string()),
        ];
        if sent.isolation > stored.spec.isolation {
            return Err(ErrorCode::InvalidArgument
                .error(format!("session <{id}> spec mismatch: it is less isolated than was asked for")));
        }
        match fields.into_iter().find(|(_, expected, got)| expected != got) {
            None => Ok(key),
            Some((field, expected, got)) => Err(ErrorCode::InvalidArgument.error(format!(
                "session <{id}> spec mismatch: {field} differs (expected {expected}, got {got})"
            ))),
        }
    }

    /// Cancels what is unfinished. Without `force`, it refuses while a task is running.
    /// Returns the session as it closed, unless it was closed before.
    pub fn close_session(
        &mut self,
        now: Millis,
        key: SessionKey,
        force: bool,
    ) -> Result<Option<SessionInfo>> {
        if !force && self.open_session_info(key).is_some_and(|info| info.counts.running > 0) {
            return Err(ErrorCode::InvalidState.error("Cannot close session with running tasks"));
        }
        Ok(self.end_session(now, key, EndReason::Closed))
    }

    /// A suspended session starts no task, and its instances leave once their tasks have ended.
    pub fn set_suspended(&mut self, now: Millis, key: SessionKey, is_suspended: bool) -> Result<()> {
        let session = self.open(key)?;
        if session.info.suspension.is_some() == is_suspended {
            return Ok(());
        }
        if session.info.spec.is_lease() {
            return Err(ErrorCode::InvalidArgument
                .error("a lease cannot be suspended, since its state lives in its instance"));
        }
        let Some(session) = self.sessions.get_mut(&key) else { return Ok(()) };
        session.info.suspension = is_suspended.then_some(Suspension::Suspended);
        self.effects.records.push(Record::Session(Box::new(session.info.clone())));
        for id in session.instances.clone() {
            match self.instances[&id].state {
                InstanceState::Binding if is_suspended => self.stop_instance(id),
                InstanceState::Binding | InstanceState::Bound | InstanceState::Unbinding => {
                    self.settle(now, id)
                }
            }
        }
        self.refresh(now, key);
        Ok(())
    }

    pub fn delete_session(&mut self, key: SessionKey) -> Result<()> {
        if self.sessions.contains_key(&key) {
            return Err(ErrorCode::InvalidState.error("Cannot delete open session"));
        }
        self.forget_session(key);
        Ok(())
    }

    /// Forgets the session that closed first, if there is one.
    pub fn forget_oldest_session(&mut self) -> bool {
        let Some(&(_, key)) = self.closed_in_order.first() else { return false };
        self.orphan_objects(key);
        self.forget_session(key);
        true
    }

    /// For a closed session that is removed without anyone's asking.
    pub(crate) fn orphan_objects(&mut self, key: SessionKey) {
        // As part of a key, these ids would name the objects of others, or the package.
        let Some(closed) = self.closed.get(&key) else { return };
        let (tenant, id) = split_name(&closed.id);
        if !["*", "pkg"].contains(&id) && !id.contains('/') {
            let prefix = object_key(tenant, &format!("{}/{id}", split_name(&closed.application).1));
            self.effects.notices.push(Notice::Orphaned { prefix, min_age: 0 });
        }
    }

    /// Starts a lease's idle time again.
    pub fn keep_alive(&mut self, now: Millis, key: SessionKey) -> Result<()> {
        self.open(key)?;
        self.timers.clear(&Timer::LeaseIdle(key));
        self.refresh(now, key);
        Ok(())
    }

    /// `None` if the session is closed, in which case the store describes it.
    pub fn open_session_info(&self, key: SessionKey) -> Option<SessionInfo> {
        let session = self.sessions.get(&key)?;
        let mut info = session.info.clone();
        info.counts.running = self.running_tasks(key).count() as u64;
        info.counts.pending = session.live_tasks - info.counts.running;
        info.suspension = info
            .suspension
            .map(|state| if session.instances.is_empty() { state } else { Suspension::Suspending });
        info.expires_at = self.timers.get(&Timer::LeaseIdle(key));
        Some(info)
    }

    pub fn open_sessions(&self) -> impl ExactSizeIterator<Item = SessionKey> + DoubleEndedIterator {
        self.sessions.keys().copied()
    }

    /// `SessionClosed` or `NotFound` unless it is open.
    pub fn check_open(&self, key: SessionKey) -> Result<()> {
        self.open(key).map(drop)
    }

    pub(crate) fn open(&self, key: SessionKey) -> Result<&Session> {
        self.sessions.get(&key).ok_or_else(|| match self.closed.get(&key) {
            Some(closed) => {
                ErrorCode::SessionClosed.error(format!("session <{}> is not open", split_name(&closed.id).1))
            }
            None => {
                ErrorCode::NotFound.error("session not found: it was deleted, or the cluster kept no record")
            }
        })
    }

    pub(crate) fn index_session(&mut self, session: Session) {
        let key = session.info.key;
        self.keys.insert(session.info.id.clone(), key);
        self.children.extend(session.info.parent.map(|parent| (parent, key)));
        if let Some(registration) = self.applications.get_mut(&session.application.name) {
            registration.open.insert(key);
        }
        self.sessions.insert(key, session);
    }

    pub(crate) fn index_closed_session(&mut self, info: &SessionInfo) {
        let at = info.ended.as_ref().map_or(0, |(at, _)| *at);
        let application = info.spec.application.clone();
        if let Some(registration) = self.applications.get_mut(&application) {
            registration.open.remove(&info.key);
            registration.closed.insert(info.key);
        }
        self.keys.insert(info.id.clone(), info.key);
        self.closed
            .insert(info.key, ClosedSession { id: info.id.clone(), application, standing: info.into(), at });
        self.closed_in_order.insert((at, info.key));
    }

    pub(crate) fn add_event(&mut self, now: Millis, key: SessionKey, code: i32, message: String) {
        let Some(session) = self.sessions.get_mut(&key) else { return };
        let event = Event { code, message, at: now };
        if session.info.events.len() == MAX_EVENTS {
            session.info.events.remove(0);
        }
        session.info.events.push(event.clone());
        self.effects.records.push(Record::Session(Box::new(session.info.clone())));
        self.effects.notices.push(Notice::Event { session: key, event });
    }

    /// Returns the session as it ended, if it was open. What its isolated instances opened ends with it.
    pub(crate) fn end_session(
        &mut self,
        now: Millis,
        key: SessionKey,
        reason: EndReason,
    ) -> Option<SessionInfo> {
        let ended = self.end_alone(now, key, reason)?;
        let mut parents = vec![key];
        while let Some(parent) = parents.pop() {
            let family = (parent, SessionKey(0))..=(parent, SessionKey(u64::MAX));
            for (_, child) in self.children.range(family).copied().collect::<Vec<_>>() {
                self.end_alone(now, child, EndReason::Closed);
                parents.push(child);
            }
        }
        Some(ended)
    }

    fn end_alone(&mut self, now: Millis, key: SessionKey, reason: EndReason) -> Option<SessionInfo> {
        let session = self.sessions.get_mut(&key)?;
        let outcome = match &reason {
            EndReason::Lost(cause) => Outcome::failure(Status::Lost, cause.as_str()),
            EndReason::Closed | EndReason::Expired => {
                Outcome::failure(Status::Cancelled, "the task was cancelled because its session was closed")
            }
        };
        let mut unfinished = Vec::from(std::mem::take(&mut session.queue));
        for id in session.instances.clone() {
            unfinished.extend(self.take_tasks(id));
            self.stop_instance(id);
        }
        unfinished.sort_by_key(|task| task.id);
        self.finish(now, key, unfinished.into_iter().map(|task| (task, outcome.clone())));
        self.set_hunger(key, None);
        self.timers.clear(&Timer::LeaseIdle(key));
        self.timers.clear(&Timer::Backoff(key));

        let mut info = self.sessions.remove(&key)?.info;
        (info.ended, info.suspension) = (Some((now, reason)), None);
        info.spec.tokens.clear();
        info.parent.inspect(|parent| _ = self.children.remove(&(*parent, key)));
        while self.closed.len() >= self.settings.max_closed_sessions && self.forget_oldest_session() {}
        self.index_closed_session(&info);
        self.effects.records.push(Record::Session(Box::new(info.clone())));
        Some(info)
    }

    pub(crate) fn forget_session(&mut self, key: SessionKey) {
        let Some(closed) = self.closed.remove(&key) else { return };
        self.closed_in_order.remove(&(closed.at, key));
        self.keys.remove(&closed.id);
        if let Some(registration) = self.applications.get_mut(&closed.application) {
            registration.closed.remove(&key);
        }
        self.effects.records.push(Record::SessionRemoved(key));
    }
}

fn checked(id: &str, mut spec: SessionSpec) -> Result<SessionSpec> {
    let invalid = |message: String| Err(ErrorCode::InvalidArgument.error(message));
    if id.is_empty() || id.len() > MAX_ID_BYTES {
        return invalid(format!(
            "a session id takes 1 to {MAX_ID_BYTES} bytes, and this one has {}",
            id.len()
        ));
    }
    if spec.concurrency > MAX_CONCURRENCY {
        return invalid(format!("concurrency is {}; the limit is {MAX_CONCURRENCY}", spec.concurrency));
    }
    if spec.timeout_ms == Some(0) || spec.idle_timeout_ms == Some(0) {
        return invalid("a timeout must be at least one millisecond".into());
    }
    check_payload("the session's common data", payload_size(&spec.common_data))?;
    check_payload(
        "the session's tokens",
        spec.tokens.iter().map(|(name, token)| name.len() + token.len()).sum(),
    )?;
    spec.batch_size = spec.batch_size.max(1);
    let gang = spec.batch_size;
    if gang > MAX_GANG {
        return invalid(format!("batch_size is {gang}; the limit is {MAX_GANG}"));
    }
    if !spec.min_instances.is_multiple_of(gang) {
        return invalid(format!(
            "min_instances ({}) must be 0 or a multiple of batch_size ({gang})",
            spec.min_instances
        ));
    }
    if let Some(max) = spec.max_instances.filter(|max| !max.is_multiple_of(gang)) {
        return invalid(format!("max_instances ({max}) must be a multiple of batch_size ({gang})"));
    }
    if spec.is_lease() {
        if spec.retries > 0
            || gang > 1
            || spec.concurrency > 1
            || spec.min_instances.max(spec.max_instances.unwrap_or(1)) > 1
        {
            return invalid(
                "a lease has one instance and runs each call once, in order: \
                 with idle_timeout, leave out retries, concurrency and instance counts"
                    .into(),
            );
        }
        (spec.min_instances, spec.max_instances) = (1, Some(1));
    }
    Ok(spec)
}
