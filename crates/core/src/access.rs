//! Who is calling, and what each caller may see and change.

use serde::{Deserialize, Serialize};

use crate::*;

/// Every tenant may use these, and only the administrator may change them.
pub const BUILT_IN: [&str; 3] = ["flmexec", "flmping", "flmrun"];
const MAX_KEYS: usize = 100_000;

/// The default is the administrator.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Caller {
    pub tenant: Tenant,
    /// Set for an isolated instance, which must not reach anything that is less isolated.
    pub confinement: Option<Confinement>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Confinement {
    /// As its tenant names it.
    pub application: String,
    pub isolation: Isolation,
    pub network: bool,
    pub session: SessionKey,
    pub is_lease: bool,
}

/// What decides whether an isolated instance sees a session.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Standing {
    isolation: Isolation,
    network: bool,
    is_lease: bool,
    parent: Option<SessionKey>,
}

impl From<&SessionInfo> for Standing {
    fn from(SessionInfo { spec, parent, .. }: &SessionInfo) -> Self {
        Self { isolation: spec.isolation, network: spec.network, is_lease: spec.is_lease(), parent: *parent }
    }
}

impl Confinement {
    fn reaches(&self, isolation: Isolation, network: bool) -> bool {
        isolation >= self.isolation && (self.network || !network)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ApiKey {
    pub id: String,
    /// The secret's SHA-256, in hex. The secret itself is never kept.
    pub digest: String,
    pub tenant: String,
    pub name: String,
    pub created: Millis,
    pub expires: Option<Millis>,
    /// It only lets a worker join.
    pub join: bool,
}

impl ApiKey {
    fn is_valid(&self, now: Millis) -> bool {
        self.expires.is_none_or(|at| now < at)
    }
}

impl Caller {
    pub fn of_tenant(tenant: &str) -> Self {
        Self { tenant: tenant.into(), confinement: None }
    }

    pub fn is_administrator(&self) -> bool {
        self.tenant.is_empty() && self.confinement.is_none()
    }

    pub fn must_be_administrator(&self) -> Result<()> {
        let denied = || ErrorCode::PermissionDenied.error("only the administrator may do this");
        self.is_administrator().then_some(()).ok_or_else(denied)
    }

    /// The core's name for a session that this caller names.
    pub fn session_name(&self, id: &str) -> String {
        full_name(&self.tenant, id)
    }

    pub fn application_name(&self, name: &str) -> String {
        if BUILT_IN.contains(&name) { name.into() } else { full_name(&self.tenant, name) }
    }

    /// The core's name as this caller knows it.
    pub fn shown<'a>(&self, name: &'a str) -> &'a str {
        if self.tenant.is_empty() { name } else { split_name(name).1 }
    }

    pub fn sees_session(&self, session: &SessionInfo) -> bool {
        self.sees(session.key, &session.id, &session.spec.application, session.into())
    }

    /// An isolated instance sees its own session and those that it opened. It also sees its application's
    /// others, so that services can call each other, unless either is a lease or the application is everyone's.
    fn sees(&self, key: SessionKey, id: &str, application: &str, session: Standing) -> bool {
        let is_kin = |own: &Confinement| {
            let is_sibling = split_name(application).1 == own.application && !BUILT_IN.contains(&application);
            key == own.session
                || session.parent == Some(own.session)
                || (is_sibling
                    && !own.is_lease
                    && !session.is_lease
                    && own.reaches(session.isolation, session.network))
        };
        self.is_administrator()
            || (split_name(id).0 == &*self.tenant && self.confinement.as_ref().is_none_or(is_kin))
    }

    pub fn sees_application(&self, Application { name, spec, .. }: &Application) -> bool {
        let (tenant, own_name) = split_name(name);
        let may_use = |own: &Confinement| {
            own_name == own.application || (!tenant.is_empty() && own.reaches(spec.isolation, spec.network))
        };
        self.is_administrator()
            || BUILT_IN.contains(&name.as_str())
            || (tenant == &*self.tenant && self.confinement.as_ref().is_none_or(may_use))
    }

    /// The session of the isolated instance that is calling.
    pub(crate) fn parent(&self) -> Option<SessionKey> {
        self.confinement.as_ref().map(|own| own.session)
    }

    /// An isolated instance changes only what its session registered.
    pub(crate) fn check_changeable(&self, application: &Application) -> Result<()> {
        self.check_own(&application.name)?;
        let is_allowed =
            self.parent().is_none_or(|own| !self.tenant.is_empty() && application.parent == Some(own));
        is_allowed.then_some(()).ok_or_else(|| {
ErrorCode::PermissionDenied.error("an isolated instance may change only applications that its session registered, and may register them only for a tenant")
})
    }

    /// With the names that this caller uses, and no tokens.
    pub fn view_session(&self, mut session: SessionInfo) -> SessionInfo {
        session.id = self.shown(&session.id).into();
        session.spec.application = self.shown(&session.spec.application).into();
        session.spec.tokens.clear();
        session
    }

    /// With the name that this caller uses, and no secret's value.
    pub fn view_application(&self, mut application: Application) -> Application {
        application.name = self.shown(&application.name).into();
        application.spec = application.spec.without_secrets();
        application
    }

    /// Refuses a name that would be another's.
    pub(crate) fn check_own(&self, name: &str) -> Result<()> {
        if self.is_administrator() || (split_name(name).0 == &*self.tenant && !BUILT_IN.contains(&name)) {
            return Ok(());
        }
        Err(ErrorCode::PermissionDenied.error(format!("<{name:.300}> is not yours to change")))
    }

    /// What this caller asks for, held to the tenant's policy and to the caller's own isolation.
    pub(crate) fn confine(
        &self,
        policy: TenantPolicy,
        (isolation, network): (Isolation, bool),
    ) -> Result<(Isolation, bool)> {
        let own = self.confinement.as_ref();
        let refusal = match (policy.network, own.is_none_or(|own| own.network)) {
            (false, _) if network => "the operator allows this tenant no network; leave out `network`",
            (_, false) if network => "an instance with no network cannot ask for one; leave out `network`",
            _ => {
                let least = own.map_or(policy.isolation, |own| own.isolation.max(policy.isolation));
                return Ok((isolation.max(least), network));
            }
        };
        Err(ErrorCode::PermissionDenied.error(refusal))
    }
}

impl Cluster {
    /// The key of an open or closed session that the caller may see.
    pub fn session_for(&self, caller: &Caller, id: &str) -> Result<SessionKey> {
        let key = self.keys.get(&caller.session_name(id)).filter(|key| self.is_visible(caller, **key));
        key.copied().ok_or_else(|| ErrorCode::NotFound.error(format!("session <{id:.512}> not found")))
    }

    pub fn is_visible(&self, caller: &Caller, key: SessionKey) -> bool {
        match (self.sessions.get(&key), self.closed.get(&key)) {
            (Some(open), _) => caller.sees_session(&open.info),
            (_, Some(closed)) => caller.sees(key, &closed.id, &closed.application, closed.standing),
            (None, None) => false,
        }
    }

    /// What an instance's own credential stands for, while it serves an open session.
    pub fn caller_of(&self, id: InstanceId) -> Option<Caller> {
        let instance = self.instances.get(&id)?;
        Some(Caller { tenant: instance.tenant.clone(), confinement: instance.confinement.clone() })
            .filter(|_| instance.session != SessionKey::default())
    }

    /// Whether some worker from before a restart may yet come back with instances.
    pub fn awaits_workers(&self) -> bool {
        !self.awaited.is_empty()
    }

    pub fn add_api_key(&mut self, now: Millis, key: ApiKey) -> Result<()> {
        if !key.tenant.is_empty() {
            check_tenant_name(&key.tenant)?;
        }
        let expired = self.api_keys.extract_if(.., |_, key| !key.is_valid(now));
        self.effects.records.extend(expired.map(|(_, key)| Record::KeyRemoved(key.id)));
        if key.name.len() > 256 || self.api_keys.len() >= MAX_KEYS {
            return Err(ErrorCode::TooLarge.error(format!(
                "a key's name has at most 256 bytes, and a cluster at most {MAX_KEYS} keys"
            )));
        }
        self.effects.records.push(Record::Key(key.clone()));
        self.api_keys.insert(key.digest.clone(), key);
        Ok(())
    }

    pub fn revoke_api_key(&mut self, id: &str) -> Result<()> {
        let missing =
            || ErrorCode::NotFound.error(format!("key <{id:.40}> not found; `flame key list` shows the ids"));
        let (_, key) = self.api_keys.extract_if(.., |_, key| key.id == id).next().ok_or_else(missing)?;
        self.effects.records.push(Record::KeyRemoved(key.id));
        Ok(())
    }

    pub fn api_key(&self, now: Millis, digest: &str) -> Option<&ApiKey> {
        self.api_keys.get(digest).filter(|key| key.is_valid(now))
    }

    /// Oldest first.
    pub fn api_keys(&self, now: Millis) -> Vec<ApiKey> {
        let mut keys: Vec<_> = self.api_keys.values().filter(|key| key.is_valid(now)).cloned().collect();
        keys.sort_by_key(|key| key.created);
        keys
    }
}
