//! A session's life, from opening to being forgotten.

use crate::model::{
    BUILT_IN, Caller, EndReason, Error, ErrorCode, Event, InstanceState, Isolation, Millis, Notice, Outcome,
    Record, Resources, Result, SessionInfo, SessionNumber, SessionSpec, Status, Suspension, check_payload,
    object_key, payload_size, split_name,
};
use crate::state::{ClosedSession, Cluster, Session, Timer, broken_invariant};

const MAX_ID_BYTES: usize = 512;
const MAX_CONCURRENCY: u32 = 4096;
/// An isolated instance is limited to its slot's memory, so a slot that names none is given this.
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
    ) -> Result<SessionNumber> {
        let mut spec = checked(id, spec)?;
        let application = self
            .registration_for(caller, &spec.application)?
            .application
            .clone();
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
        if self.session_numbers.contains_key(&name) {
            return Err(ErrorCode::AlreadyExists.error(format!("session <{id}> already exists")));
        }
        self.admit_session(caller, &spec)?;
        spec.network |= application.spec.network;
        let asked = spec.isolation.max(application.spec.isolation);
        spec.isolation = caller.confine(self.settings.policy(tenant), asked, spec.network)?;
        spec.application = application.name.clone();
        let number = SessionNumber(self.fresh_number(now));
        let slot = self.slot_for(spec.resources, spec.isolation);
        let info = SessionInfo {
            number,
            id: name,
            spec,
            slot,
            created: now,
            parent: caller.parent(),
            ..Default::default()
        };
        self.effects.records.push(Record::Session(Box::new(info.clone())));
        self.index_session(Session::new(info, application));
        self.refresh(now, number);
        Ok(number)
    }

    pub(crate) fn slot_for(&self, asked: Option<Resources>, isolation: Isolation) -> Resources {
        let slot = asked.unwrap_or(self.settings.default_slot);
        if slot.memory == 0 && isolation != Isolation::None {
            Resources {
                memory: ISOLATED_MEMORY,
                ..slot
            }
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
    ) -> Result<SessionNumber> {
        let number = match (self.session_for(caller, id), spec.clone()) {
            (Err(_), Some(spec)) => return self.create_session(now, caller, id, spec),
            (found, _) => found?,
        };
        let stored = &self.open(number)?.info;
        let Some(spec) = spec else { return Ok(number) };
        let sent = checked(id, spec)?;
        let slot = self.slot_for(sent.resources, stored.spec.isolation);
        let limit = |spec: &SessionSpec| spec.max_instances.map_or("none".into(), |max| max.to_string());
        let fields = [
            (
                "application",
                caller.shown(&stored.spec.application).to_owned(),
                sent.application.clone(),
            ),
            ("resreq", format!("{:?}", stored.slot), format!("{slot:?}")),
            (
                "min_instances",
                stored.spec.min_instances.to_string(),
                sent.min_instances.to_string(),
            ),
            ("max_instances", limit(&stored.spec), limit(&sent)),
            (
                "batch_size",
                stored.spec.batch_size.to_string(),
                sent.batch_size.to_string(),
            ),
            (
                "priority",
                stored.spec.priority.to_string(),
                sent.priority.to_string(),
            ),
        ];
        if sent.isolation > stored.spec.isolation {
            return Err(ErrorCode::InvalidArgument.error(format!(
                "session <{id}> spec mismatch: it is less isolated than was asked for"
            )));
        }
        match fields.into_iter().find(|(_, expected, got)| expected != got) {
            None => Ok(number),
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
        number: SessionNumber,
        force: bool,
    ) -> Result<Option<SessionInfo>> {
        if !force
            && self
                .open_session_info(number)
                .is_some_and(|info| info.counts.running > 0)
        {
            return Err(ErrorCode::InvalidState.error("Cannot close session with running tasks"));
        }
        Ok(self.end_session(now, number, EndReason::Closed))
    }

    /// A suspended session starts no task, and its instances leave once their tasks have ended.
    pub fn set_suspended(&mut self, now: Millis, number: SessionNumber, is_suspended: bool) -> Result<()> {
        let session = self.open_mut(number)?;
        if session.info.suspension.is_some() == is_suspended {
            return Ok(());
        }
        if session.is_lease() {
            return Err(ErrorCode::InvalidArgument
                .error("a lease cannot be suspended, since its state lives in its instance"));
        }
        session.info.suspension = is_suspended.then_some(Suspension::Suspended);
        let record = Record::Session(Box::new(session.info.clone()));
        let instances = session.instances.clone();
        self.effects.records.push(record);
        for id in instances {
            match self.instances[&id].state {
                InstanceState::Binding if is_suspended => self.stop_instance(id),
                InstanceState::Binding | InstanceState::Bound | InstanceState::Unbinding => {
                    self.update_instance(now, id)
                }
            }
        }
        self.refresh(now, number);
        Ok(())
    }

    pub fn delete_session(&mut self, number: SessionNumber) -> Result<()> {
        if self.sessions.contains_key(&number) {
            return Err(ErrorCode::InvalidState.error("Cannot delete open session"));
        }
        self.forget_session(number);
        Ok(())
    }

    /// Forgets the session that closed first, if there is one.
    pub fn forget_oldest_session(&mut self) -> bool {
        let Some(&(_, number)) = self.closed_in_order.first() else {
            return false;
        };
        self.orphan_objects(number);
        self.forget_session(number);
        true
    }

    /// For a closed session that is removed without anyone's asking.
    pub(crate) fn orphan_objects(&mut self, number: SessionNumber) {
        let Some(closed) = self.closed.get(&number) else {
            return broken_invariant("only a closed session is forgotten");
        };
        let (tenant, id) = split_name(&closed.id);
        // As part of an object key, these ids would name the objects of others, or the package.
        if !["*", "pkg"].contains(&id) && !id.contains('/') {
            let prefix = object_key(tenant, &format!("{}/{id}", split_name(&closed.application).1));
            self.effects.notices.push(Notice::Orphaned { prefix, min_age: 0 });
        }
    }

    /// Starts a lease's idle time again.
    pub fn keep_alive(&mut self, now: Millis, number: SessionNumber) -> Result<()> {
        self.open(number)?;
        self.timers.clear(&Timer::LeaseIdle(number));
        self.refresh(now, number);
        Ok(())
    }

    /// `None` if the session is closed, in which case the store describes it.
    pub fn open_session_info(&self, number: SessionNumber) -> Option<SessionInfo> {
        let session = self.sessions.get(&number)?;
        let mut info = session.info.clone();
        info.counts.running = self.running_tasks(number).count() as u64;
        info.counts.pending = session.live_tasks - info.counts.running;
        if info.suspension.is_some() && !session.instances.is_empty() {
            info.suspension = Some(Suspension::Suspending);
        }
        info.expires_at = self.timers.get(&Timer::LeaseIdle(number));
        Some(info)
    }

    pub fn open_sessions(&self) -> impl ExactSizeIterator<Item = SessionNumber> + DoubleEndedIterator {
        self.sessions.keys().copied()
    }

    /// `SessionClosed` or `NotFound` unless it is open.
    pub fn check_open(&self, number: SessionNumber) -> Result<()> {
        self.open(number).map(drop)
    }

    pub(crate) fn open(&self, number: SessionNumber) -> Result<&Session> {
        self.sessions
            .get(&number)
            .ok_or_else(|| not_open(self.closed.get(&number)))
    }

    pub(crate) fn open_mut(&mut self, number: SessionNumber) -> Result<&mut Session> {
        self.sessions
            .get_mut(&number)
            .ok_or_else(|| not_open(self.closed.get(&number)))
    }

    pub(crate) fn index_session(&mut self, session: Session) {
        let number = session.info.number;
        self.session_numbers.insert(session.info.id.clone(), number);
        if let Some(parent) = session.info.parent {
            self.children.insert((parent, number));
        }
        if let Some(registration) = self.applications.get_mut(&session.application.name) {
            registration.open.insert(number);
        }
        self.sessions.insert(number, session);
    }

    pub(crate) fn index_closed_session(&mut self, info: &SessionInfo) {
        let at = info.ended.as_ref().map_or(0, |(at, _)| *at);
        let application = info.spec.application.clone();
        if let Some(registration) = self.applications.get_mut(&application) {
            registration.open.remove(&info.number);
            registration.closed.insert(info.number);
        }
        self.session_numbers.insert(info.id.clone(), info.number);
        self.closed.insert(
            info.number,
            ClosedSession {
                id: info.id.clone(),
                application,
                visibility: info.into(),
                at,
            },
        );
        self.closed_in_order.insert((at, info.number));
    }

    pub(crate) fn add_event(&mut self, now: Millis, number: SessionNumber, code: i32, message: String) {
        let Some(session) = self.sessions.get_mut(&number) else {
            return broken_invariant("only an open session has events");
        };
        let event = Event {
            code,
            message,
            at: now,
        };
        if session.info.events.len() == MAX_EVENTS {
            session.info.events.remove(0);
        }
        session.info.events.push(event.clone());
        self.effects
            .records
            .push(Record::Session(Box::new(session.info.clone())));
        self.effects.notices.push(Notice::Event {
            session: number,
            event,
        });
    }

    /// Returns the session as it ended, if it was open. What its isolated instances opened ends with it.
    pub(crate) fn end_session(
        &mut self,
        now: Millis,
        number: SessionNumber,
        reason: EndReason,
    ) -> Option<SessionInfo> {
        let ended = self.end_alone(now, number, reason)?;
        let mut parents = vec![number];
        while let Some(parent) = parents.pop() {
            let family = (parent, SessionNumber(0))..=(parent, SessionNumber(u64::MAX));
            for (_, child) in self.children.range(family).copied().collect::<Vec<_>>() {
                self.end_alone(now, child, EndReason::Closed);
                parents.push(child);
            }
        }
        Some(ended)
    }

    fn end_alone(&mut self, now: Millis, number: SessionNumber, reason: EndReason) -> Option<SessionInfo> {
        // Expected: closing twice is no error.
        let session = self.sessions.get_mut(&number)?;
        let outcome = match &reason {
            EndReason::Lost(cause) => Outcome::failure(Status::Lost, cause.as_str()),
            EndReason::Closed | EndReason::Expired => Outcome::failure(
                Status::Cancelled,
                "the task was cancelled because its session was closed",
            ),
        };
        let mut unfinished = Vec::from(std::mem::take(&mut session.queue));
        for id in session.instances.clone() {
            unfinished.extend(self.take_tasks(id));
            self.stop_instance(id);
        }
        unfinished.sort_by_key(|task| task.id);
        self.finish(
            now,
            number,
            unfinished.into_iter().map(|task| (task, outcome.clone())),
        );
        self.set_demand(number, None);
        self.timers.clear(&Timer::LeaseIdle(number));
        self.timers.clear(&Timer::Backoff(number));

        let mut info = self.sessions.remove(&number)?.info;
        info.ended = Some((now, reason));
        info.suspension = None;
        info.spec.tokens.clear();
        if let Some(parent) = info.parent {
            self.children.remove(&(parent, number));
        }
        while !self.closed.is_empty() && self.closed.len() >= self.settings.max_closed_sessions {
            self.forget_oldest_session();
        }
        self.index_closed_session(&info);
        self.effects.records.push(Record::Session(Box::new(info.clone())));
        Some(info)
    }

    pub(crate) fn forget_session(&mut self, number: SessionNumber) {
        // Expected: retention can forget a session just before a client deletes it.
        let Some(closed) = self.closed.remove(&number) else {
            return;
        };
        self.closed_in_order.remove(&(closed.at, number));
        self.session_numbers.remove(&closed.id);
        if let Some(registration) = self.applications.get_mut(&closed.application) {
            registration.closed.remove(&number);
        }
        self.effects.records.push(Record::SessionRemoved(number));
    }
}

fn not_open(closed: Option<&ClosedSession>) -> Error {
    match closed {
        Some(closed) => {
            let (_, id) = split_name(&closed.id);
            ErrorCode::SessionClosed.error(format!("session <{id}> is not open"))
        }
        None => ErrorCode::NotFound.error("session not found: it was deleted, or the cluster kept no record"),
    }
}

/// The spec with its implied values filled in, if it is valid.
fn checked(id: &str, mut spec: SessionSpec) -> Result<SessionSpec> {
    let invalid = |message: String| Err(ErrorCode::InvalidArgument.error(message));
    if id.is_empty() || id.len() > MAX_ID_BYTES {
        return invalid(format!(
            "a session id takes 1 to {MAX_ID_BYTES} bytes, and this one has {}",
            id.len()
        ));
    }
    if spec.concurrency > MAX_CONCURRENCY {
        return invalid(format!(
            "concurrency is {}; the limit is {MAX_CONCURRENCY}",
            spec.concurrency
        ));
    }
    if spec.timeout_ms == Some(0) || spec.idle_timeout_ms == Some(0) {
        return invalid("a timeout must be at least one millisecond".into());
    }
    check_payload("the session's common data", payload_size(&spec.common_data))?;
    check_payload(
        "the session's tokens",
        spec.tokens
            .iter()
            .map(|(name, token)| name.len() + token.len())
            .sum(),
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
        return invalid(format!(
            "max_instances ({max}) must be a multiple of batch_size ({gang})"
        ));
    }
    if spec.is_lease() {
        if spec.retries > 0
            || gang > 1
            || spec.concurrency > 1
            || spec.min_instances.max(spec.max_instances.unwrap_or(1)) > 1
        {
            return invalid(
                "a lease has one instance and runs each call once, in order: with idle_timeout, leave out \
                 retries, concurrency and instance counts"
                    .into(),
            );
        }
        spec.min_instances = 1;
        spec.max_instances = Some(1);
    }
    Ok(spec)
}
