//! Turning a key, a certificate or the OS user into a caller.

use std::collections::HashMap;

use flame_core::{ApiKey, Caller, Cluster, ErrorCode, InstanceId, Result};
use flame_wire::native::{CreateKeyRequest, Key, NewKey};
use flame_wire::security::{Proof, Role};
use sha2::{Digest, Sha256};

use crate::Manager;
use crate::engine::Engine;

const INSTANCE_PREFIX: &str = "flame_instance_";

/// Keys are random, so a plain hash is enough, and comparing hashes tells a guesser nothing.
pub(crate) fn digest(secret: &str) -> String {
    hex::encode(Sha256::digest(secret))
}

fn new_secret(prefix: &str) -> String {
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

    pub fn remember(&mut self, secret: &str, instance: InstanceId) {
        if secret.starts_with(INSTANCE_PREFIX) {
            self.known.insert(digest(secret), instance);
        }
    }
}

fn wrong_key() -> flame_core::Error {
    ErrorCode::Unauthenticated.error("the API key is wrong, revoked or expired")
}

impl Engine {
    fn holder_of(&self, digest: &str, is_of_instance: bool) -> Result<Caller> {
        match (self.core.api_key(self.now, digest), self.instance_keys.known.get(digest)) {
            (Some(key), _) if key.join => {
                Err(ErrorCode::PermissionDenied.error("a join token is only for `flmadm join`"))
            }
            (Some(key), _) => Ok(Caller::of_tenant(&key.tenant)),
            (None, Some(instance)) => self.core.caller_of(*instance).ok_or_else(wrong_key),
            (None, None) if is_of_instance && self.core.awaits_workers() => Err(ErrorCode::Unavailable
                .error("the manager restarted, and this instance's worker is not back yet")),
            (None, None) => Err(wrong_key()),
        }
    }
}

impl Manager {
    /// This manager as the holder of that proof sees it.
    pub async fn as_holder_of(&self, proof: &Proof) -> Result<Self> {
        let caller = match proof {
            Proof::Owner | Proof::Certificate(Role::Admin | Role::Manager) => Caller::default(),
            Proof::Certificate(Role::Tenant(name)) => Caller::of_tenant(name),
            Proof::Certificate(role @ (Role::Worker | Role::Cache)) => return Err(role.refusal()),
            Proof::Key(secret) => match (digest(secret), secret.starts_with(INSTANCE_PREFIX)) {
                (digest, _) if digest == self.fixed.administrator_key => Caller::default(),
                (digest, is_of_instance) => {
                    self.peek(move |engine| engine.holder_of(&digest, is_of_instance)).await??
                }
            },
        };
        Ok(Self { caller, ..self.clone() })
    }

    /// Resolves once the key with which a long-lived stream was opened is no longer good.
    pub(crate) async fn until_revoked(self, proof: Option<Proof>) {
        let Some(proof) = proof.filter(
            |proof| matches!(proof, Proof::Key(secret) if digest(secret) != self.fixed.administrator_key),
        ) else {
            return std::future::pending().await;
        };
        while self.as_holder_of(&proof).await.is_ok() {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        }
    }

    /// Clients choose their own numbers, so each kind of caller gets a range that no other can aim at.
    pub(crate) fn client_id(&self, chosen: u64) -> u64 {
        if self.caller.is_administrator() {
            return chosen;
        }
        let mixed = Sha256::digest(format!(
            "{chosen} {} {:?}",
            self.caller.tenant,
            self.caller.confinement.as_ref().map(|it| &it.application)
        ));
        mixed.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
    }

    pub(crate) async fn check_join_token(&self, proof: &Proof) -> Result<()> {
        let refused = || {
            ErrorCode::Unauthenticated
                .error("the join token is wrong, revoked or expired; `flmadm token` makes another")
        };
        let Proof::Key(secret) = proof else { return Err(refused()) };
        let digest = digest(secret);
        let is_valid =
            self.peek(move |engine| engine.core.api_key(engine.now, &digest).is_some_and(|key| key.join));
        is_valid.await?.then_some(()).ok_or_else(refused)
    }

    pub(crate) async fn create_key(&self, request: CreateKeyRequest) -> Result<NewKey> {
        self.caller.must_be_administrator()?;
        let (CreateKeyRequest { tenant, name, lifetime_ms, join }, secret) = (request, new_secret("flame_"));
        let digest = digest(&secret);
        let add = move |core: &mut Cluster, _: &Caller, now: u64| {
            let expires = lifetime_ms.map(|lifetime| now.saturating_add(lifetime));
            let key = ApiKey { id: digest[..12].into(), digest, tenant, name, created: now, expires, join };
            core.add_api_key(now, key.clone()).map(|()| key)
        };
        Ok(NewKey { key: Some(listed(self.call(add).await?)), secret })
    }
}

pub(crate) fn listed(ApiKey { id, tenant, name, created, expires, join, digest: _ }: ApiKey) -> Key {
    Key { id, tenant, name, created, expires, join }
}
