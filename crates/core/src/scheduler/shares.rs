//! Tenants' shares of the cluster, and their quotas.

use crate::model::Resources;
use crate::state::{Cluster, Session};

impl Cluster {
    pub(crate) fn allocated_to(&self, tenant: &str) -> Resources {
        self.usage
            .get(tenant)
            .map_or(Resources::NONE, |usage| usage.allocated)
    }

    pub(crate) fn weighted_share(&self, tenant: &str, allocated: Resources) -> u64 {
        allocated.dominant_share(self.capacity) / u64::from(self.settings.policy(tenant).weight.max(1))
    }

    /// Lower goes first. A tenant with nothing at work is at the front, whatever its idle instances hold.
    pub(crate) fn tenant_rank(&self, tenant: &str) -> (u64, u64) {
        match self.usage.get(tenant) {
            None => (0, 0),
            Some(usage) if usage.working == 0 => (0, usage.last_served),
            Some(usage) => (self.weighted_share(tenant, usage.allocated), usage.last_served),
        }
    }

    pub(crate) fn is_within_quota(&self, session: &Session, more: Resources) -> bool {
        let quota = self.settings.policy(&session.tenant).quota;
        quota.is_none_or(|quota| (self.allocated_to(&session.tenant) + more).fits_in(quota))
    }
}
