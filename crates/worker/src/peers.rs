//! The other servers, as the worker last heard of them.

use std::sync::Mutex;

use flame_config::ClusterConfig;
use flame_core::{ErrorCode, Result};
use flame_wire::endpoint::Address;
use flame_wire::lock;
use flame_wire::security::Credentials;

#[derive(Clone)]
pub(crate) struct Addresses {
    /// The clients' address of the manager that the worker last attached to.
    pub manager: Address,
    pub cache: Option<Address>,
}

pub(crate) struct Peers {
    /// Every manager, as clients take them.
    pub endpoints: String,
    /// What the worker itself presents to each.
    pub manager_credentials: Credentials,
    pub cache_credentials: Credentials,
    addresses: Mutex<Addresses>,
}

impl Peers {
    /// `managers` are their addresses for clients. There is at least one.
    pub fn new(config: &ClusterConfig, managers: &[Address]) -> Self {
        Self {
            endpoints: Address::join(managers),
            manager_credentials: config.credentials(),
            cache_credentials: config.credentials_for_cache(),
            addresses: Mutex::new(Addresses {
                manager: managers[0].clone(),
                cache: None,
            }),
        }
    }

    pub fn addresses(&self) -> Addresses {
        lock(&self.addresses).clone()
    }

    pub fn set_addresses(&self, addresses: Addresses) {
        *lock(&self.addresses) = addresses;
    }

    /// The one cache node that untrusted code may use. Were it to name others, it could have the worker
    /// dial any host.
    pub fn cache_node(&self) -> Result<Address> {
        self.addresses()
            .cache
            .ok_or_else(|| ErrorCode::InvalidConfig.error("the cluster has no object cache"))
    }
}
