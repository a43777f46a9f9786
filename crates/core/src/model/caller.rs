//! Who is calling, and what each caller may see and change.

use super::application::{Application, Isolation};
use super::error::{ErrorCode, Result};
use super::ids::{Millis, SessionNumber};
use super::session::SessionInfo;
use super::tenant::{Tenant, TenantPolicy, full_name, split_name};

/// Every tenant may use these, and only the administrator may change them.
pub const BUILT_IN: [&str; 3] = ["flmexec", "flmping", "flmrun"];

/// It has no default, so that nobody becomes the administrator by omission.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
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
    pub session: SessionNumber,
    pub is_lease: bool,
}

/// What decides whether an isolated instance sees a session.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Visibility {
    isolation: Isolation,
    network: bool,
    is_lease: bool,
    parent: Option<SessionNumber>,
}

impl From<&SessionInfo> for Visibility {
    fn from(SessionInfo { spec, parent, .. }: &SessionInfo) -> Self {
        Self {
            isolation: spec.isolation,
            network: spec.network,
            is_lease: spec.is_lease(),
            parent: *parent,
        }
    }
}

impl Confinement {
    fn reaches(&self, isolation: Isolation, network: bool) -> bool {
        isolation >= self.isolation && (self.network || !network)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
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
    pub(crate) fn is_valid(&self, now: Millis) -> bool {
        self.expires.is_none_or(|at| now < at)
    }
}

impl Caller {
    pub fn administrator() -> Self {
        Self::of_tenant("")
    }

    pub fn of_tenant(tenant: &str) -> Self {
        Self {
            tenant: tenant.into(),
            confinement: None,
        }
    }

    pub fn is_administrator(&self) -> bool {
        self.tenant.is_empty() && self.confinement.is_none()
    }

    pub fn must_be_administrator(&self) -> Result<()> {
        if self.is_administrator() {
            return Ok(());
        }
        Err(ErrorCode::PermissionDenied.error("only the administrator may do this"))
    }

    /// The core's name for a session that this caller names.
    pub fn session_name(&self, id: &str) -> String {
        full_name(&self.tenant, id)
    }

    pub fn application_name(&self, name: &str) -> String {
        if BUILT_IN.contains(&name) {
            name.into()
        } else {
            full_name(&self.tenant, name)
        }
    }

    /// The core's name as this caller knows it.
    pub fn shown<'a>(&self, name: &'a str) -> &'a str {
        if self.tenant.is_empty() {
            name
        } else {
            split_name(name).1
        }
    }

    pub fn sees_session(&self, session: &SessionInfo) -> bool {
        self.sees(
            session.number,
            &session.id,
            &session.spec.application,
            session.into(),
        )
    }

    /// An isolated instance sees its own session and those that it opened. It also sees its application's
    /// others, so that services can call each other, unless either is a lease or the application is
    /// everyone's.
    pub(crate) fn sees(
        &self,
        number: SessionNumber,
        id: &str,
        application: &str,
        session: Visibility,
    ) -> bool {
        let is_kin = |own: &Confinement| {
            let is_sibling = split_name(application).1 == own.application && !BUILT_IN.contains(&application);
            number == own.session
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
    pub(crate) fn parent(&self) -> Option<SessionNumber> {
        self.confinement.as_ref().map(|own| own.session)
    }

    /// An isolated instance changes only what its session registered.
    pub(crate) fn check_changeable(&self, application: &Application) -> Result<()> {
        self.check_own(&application.name)?;
        let is_allowed = self
            .parent()
            .is_none_or(|own| !self.tenant.is_empty() && application.parent == Some(own));
        if is_allowed {
            return Ok(());
        }
        Err(ErrorCode::PermissionDenied.error(
            "an isolated instance may change only applications that its session registered, and may \
                 register them only for a tenant",
        ))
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

    /// The isolation that this caller gets, by the tenant's policy and the caller's own. It refuses a
    /// network that is not allowed.
    pub(crate) fn confine(
        &self,
        policy: TenantPolicy,
        isolation: Isolation,
        network: bool,
    ) -> Result<Isolation> {
        let denied = |why: &str| Err(ErrorCode::PermissionDenied.error(why));
        if network && !policy.network {
            return denied("the operator allows this tenant no network; leave out `network`");
        }
        let isolation = isolation.max(policy.isolation);
        match &self.confinement {
            None => Ok(isolation),
            Some(own) if network && !own.network => {
                denied("an instance with no network cannot ask for one; leave out `network`")
            }
            Some(own) => Ok(isolation.max(own.isolation)),
        }
    }
}
