//! Tenants: their names and their limits.
//!
//! A tenant's application or session is known to the core as `@TENANT/NAME`, so two tenants never
//! collide. Any other name is the administrator's, whose tenant is the empty string.

use std::sync::Arc;

use super::application::Isolation;
use super::error::{ErrorCode, Result};
use super::resources::Resources;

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
        Self {
            weight: 1,
            quota: None,
            isolation: Isolation::Sandbox,
            network: true,
        }
    }
}

pub fn check_tenant_name(name: &str) -> Result<()> {
    if is_tenant_name(name) {
        return Ok(());
    }
    Err(ErrorCode::InvalidArgument.error(format!(
        "invalid tenant <{name:.100}>: use 1 to 32 lower-case letters, digits or '-'"
    )))
}

fn is_tenant_name(name: &str) -> bool {
    (1..=32).contains(&name.len())
        && name
            .bytes()
            .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

/// The tenant of an application or session, and the name that it knows it by.
pub fn split_name(name: &str) -> (&str, &str) {
    let parts = name.strip_prefix('@').and_then(|rest| rest.split_once('/'));
    parts
        .filter(|(tenant, _)| is_tenant_name(tenant))
        .unwrap_or(("", name))
}

pub fn full_name(tenant: &str, name: &str) -> String {
    if tenant.is_empty() {
        name.into()
    } else {
        format!("@{tenant}/{name}")
    }
}

/// Where the cache keeps a tenant's key or prefix.
pub fn object_key(tenant: &str, key: &str) -> String {
    if tenant.is_empty() {
        key.into()
    } else {
        format!("@{tenant}@{key}")
    }
}
