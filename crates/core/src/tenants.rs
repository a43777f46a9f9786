//! Tenants: their names, their limits and their shares of the cluster.
//!
//! A tenant's application or session is known to the core as `@TENANT/NAME`, so two tenants never
//! collide. Any other name is the administrator's, whose tenant is the empty string.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::state::Session;
use crate::*;

pub type Tenant = Arc<str>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TenantPolicy {
    pub weight: u32,
    /// The most that its instances may hold at once.
    pub quota: Option<Resources>,
    /// The least isolation that its code runs under.
    pub isolation: Isolation,
    /// Whether its isolated instances may ask for the network.
    pub network: bool,
}

impl Default for TenantPolicy {
    fn default() -> Self {
        Self { weight: 1, quota: None, isolation: Isolation::Sandbox, network: true }
    }
}

/// What a tenant's instances have now. It lasts as long as the tenant has any.
#[derive(Debug, Default)]
pub(crate) struct Usage {
    pub instances: BTreeSet<InstanceId>,
    pub held: Resources,
    /// Instances that are starting or working.
    pub working: u64,
    pub last_turn: u64,
}

pub fn check_tenant_name(name: &str) -> Result<()> {
    is_tenant_name(name).then_some(()).ok_or_else(|| {
        ErrorCode::InvalidArgument
            .error(format!("invalid tenant <{name:.100}>: use 1 to 32 lower-case letters, digits or '-'"))
    })
}

fn is_tenant_name(name: &str) -> bool {
    (1..=32).contains(&name.len())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

/// The tenant of an application or session, and the name that it knows it by.
pub fn split_name(name: &str) -> (&str, &str) {
    let parts = name.strip_prefix('@').and_then(|rest| rest.split_once('/'));
    parts.filter(|(tenant, _)| is_tenant_name(tenant)).unwrap_or(("", name))
}

pub fn full_name(tenant: &str, name: &str) -> String {
    if tenant.is_empty() { name.into() } else { format!("@{tenant}/{name}") }
}

/// Where the cache keeps a tenant's key or prefix.
pub fn object_key(tenant: &str, key: &str) -> String {
    if tenant.is_empty() { key.into() } else { format!("@{tenant}@{key}") }
}

impl Settings {
    pub fn policy(&self, tenant: &str) -> TenantPolicy {
        match tenant {
            "" => TenantPolicy { isolation: Isolation::None, ..Default::default() },
            _ => self.tenants.get(tenant).copied().unwrap_or(self.other_tenants),
        }
    }
}

impl Cluster {
    pub(crate) fn held_by(&self, tenant: &str) -> Resources {
        self.usage.get(tenant).map_or(Resources::NONE, |usage| usage.held)
    }

    pub(crate) fn weighted_share(&self, tenant: &str, held: Resources) -> u64 {
        held.dominant_share(self.capacity) / u64::from(self.settings.policy(tenant).weight.max(1))
    }

    /// Lower goes first. A tenant with nothing at work is at the front, whatever its idle instances hold.
    pub(crate) fn tenant_rank(&self, tenant: &str) -> (u64, u64) {
        self.usage.get(tenant).map_or((0, 0), |usage| {
            (if usage.working == 0 { 0 } else { self.weighted_share(tenant, usage.held) }, usage.last_turn)
        })
    }

    pub(crate) fn is_within_quota(&self, session: &Session, more: Resources) -> bool {
        let quota = self.settings.policy(&session.tenant).quota;
        quota.is_none_or(|quota| (self.held_by(&session.tenant) + more).fits_in(quota))
    }
}
