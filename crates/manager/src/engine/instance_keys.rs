//! The API keys with which instances act for their tenants.

use std::collections::HashMap;

use flame_core::{Cluster, InstanceId};
use sha2::{Digest, Sha256};

const INSTANCE_PREFIX: &str = "flame_instance_";

/// Keys are random, so a plain hash is enough, and comparing hashes tells a guesser nothing.
pub(crate) fn digest(secret: &str) -> String {
    hex::encode(Sha256::digest(secret))
}

pub(crate) fn is_instance_key(secret: &str) -> bool {
    secret.starts_with(INSTANCE_PREFIX)
}

pub(crate) fn new_secret(prefix: &str) -> String {
    format!("{prefix}{}", uuid::Uuid::new_v4().simple())
}

/// Instances' keys, by digest. They are not stored: workers bring them back after a restart.
#[derive(Default)]
pub(crate) struct InstanceKeys {
    known: HashMap<String, InstanceId>,
    sweep_at: usize,
}

impl InstanceKeys {
    pub fn issue(&mut self, core: &Cluster, instance: InstanceId) -> String {
        if self.known.len() >= self.sweep_at {
            self.known.retain(|_, id| core.caller_of(*id).is_some());
            self.sweep_at = 2 * self.known.len() + 64;
        }
        let secret = new_secret(INSTANCE_PREFIX);
        self.remember(&secret, instance);
        secret
    }

    pub fn instance_of(&self, digest: &str) -> Option<InstanceId> {
        self.known.get(digest).copied()
    }

    pub fn remember(&mut self, secret: &str, instance: InstanceId) {
        if is_instance_key(secret) {
            self.known.insert(digest(secret), instance);
        }
    }
}
