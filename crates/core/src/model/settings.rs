//! What the operator decides.

use std::collections::BTreeMap;

use super::application::Isolation;
use super::ids::Millis;
use super::resources::Resources;
use super::tenant::TenantPolicy;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The slot of a session that names no resources.
    pub default_slot: Resources,
    pub use_priority: bool,
    pub use_fair_share: bool,
    /// Closed sessions kept; the earliest closed go first.
    pub max_closed_sessions: usize,
    /// Instances on one node, leases aside: memory limits those.
    pub max_instances_per_node: u64,
    /// Failed starts in a row after which a session gives up.
    pub bind_attempts: u32,
    /// How long a disconnected node's tasks wait for it.
    pub node_grace: Millis,
    /// How long an owned application outlives its owner's connection.
    pub owner_grace: Millis,
    /// Unfinished tasks in one session, in count and bytes, at which producers must wait.
    pub max_live_tasks: u64,
    pub max_live_bytes: usize,
    pub tenants: BTreeMap<String, TenantPolicy>,
    /// For the tenants that are not named above.
    pub other_tenants: TenantPolicy,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            default_slot: Resources {
                cpu: 1,
                memory: 1 << 30,
                gpu: 0,
            },
            use_priority: true,
            use_fair_share: true,
            max_closed_sessions: 10_000,
            max_instances_per_node: 128,
            bind_attempts: 5,
            node_grace: 30_000,
            owner_grace: 15_000,
            max_live_tasks: 1 << 18,
            max_live_bytes: 64 << 20,
            tenants: BTreeMap::new(),
            other_tenants: TenantPolicy::default(),
        }
    }
}

impl Settings {
    pub fn policy(&self, tenant: &str) -> TenantPolicy {
        match tenant {
            "" => TenantPolicy {
                isolation: Isolation::None,
                ..Default::default()
            },
            _ => self.tenants.get(tenant).copied().unwrap_or(self.other_tenants),
        }
    }
}
