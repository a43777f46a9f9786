//! API keys, and turning a key, a certificate or the OS user into a caller.

use flame_core::{ApiKey, Caller, ErrorCode, Millis, Result};
use flame_wire::security::{Proof, Role};
use sha2::{Digest, Sha256};

use super::Manager;
use crate::engine::{Engine, digest, is_instance_key, new_secret};

/// What the administrator chooses about a new API key.
pub(crate) struct NewApiKey {
    /// Empty for the administrator.
    pub tenant: String,
    pub name: String,
    pub lifetime: Option<Millis>,
    /// It only lets a worker join.
    pub join: bool,
}

fn wrong_key() -> flame_core::Error {
    ErrorCode::Unauthenticated.error("the API key is wrong, revoked or expired")
}

impl Engine {
    fn holder_of(&self, digest: &str, is_of_instance: bool) -> Result<Caller> {
        match (
            self.core.api_key(self.now, digest),
            self.instance_keys.instance_of(digest),
        ) {
            (Some(key), _) if key.join => {
                Err(ErrorCode::PermissionDenied.error("a join token is only for `flmadm join`"))
            }
            (Some(key), _) => Ok(Caller::of_tenant(&key.tenant)),
            (None, Some(instance)) => self.core.caller_of(instance).ok_or_else(wrong_key),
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
            Proof::SameUser | Proof::Certificate(Role::Admin | Role::Manager) => Caller::administrator(),
            Proof::Certificate(Role::Tenant(name)) => Caller::of_tenant(name),
            Proof::Certificate(role @ (Role::Worker | Role::Cache)) => return Err(role.refusal()),
            Proof::Key(secret) => self.holder_of_key(secret).await?,
        };
        Ok(Self {
            caller,
            ..self.clone()
        })
    }

    async fn holder_of_key(&self, secret: &str) -> Result<Caller> {
        let digest = digest(secret);
        if digest == self.fixed.administrator_digest {
            return Ok(Caller::administrator());
        }
        let is_of_instance = is_instance_key(secret);
        self.peek(move |engine| engine.holder_of(&digest, is_of_instance))
            .await?
    }

    /// Resolves once the key with which a long-lived stream was opened is no longer good.
    pub(crate) async fn until_revoked(self, proof: Option<Proof>) {
        let can_be_revoked = |proof: &Proof| match proof {
            Proof::Key(secret) => digest(secret) != self.fixed.administrator_digest,
            Proof::Certificate(_) | Proof::SameUser => false,
        };
        let Some(proof) = proof.filter(can_be_revoked) else {
            return std::future::pending().await;
        };
        while self.as_holder_of(&proof).await.is_ok() {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        }
    }

    /// Clients choose their own numbers, so each kind of caller gets a range that no other can aim at.
    pub(super) fn client_id(&self, chosen: u64) -> u64 {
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
        let Proof::Key(secret) = proof else {
            return Err(refused());
        };
        let digest = digest(secret);
        let is_valid = self.peek(move |engine| {
            engine
                .core
                .api_key(engine.now, &digest)
                .is_some_and(|key| key.join)
        });
        if is_valid.await? { Ok(()) } else { Err(refused()) }
    }

    /// Returns the key's description and its secret, which is not kept.
    pub(crate) async fn create_api_key(&self, new: NewApiKey) -> Result<(ApiKey, String)> {
        self.caller.must_be_administrator()?;
        let secret = new_secret("flame_");
        let digest = digest(&secret);
        self.with_core(move |core, _, now| {
            let key = ApiKey {
                id: digest[..12].into(),
                digest,
                tenant: new.tenant,
                name: new.name,
                created: now,
                expires: new.lifetime.map(|lifetime| now.saturating_add(lifetime)),
                join: new.join,
            };
            core.add_api_key(now, key.clone())?;
            Ok((key, secret))
        })
        .await
    }

    pub(crate) async fn api_keys(&self) -> Result<Vec<ApiKey>> {
        self.caller.must_be_administrator()?;
        self.with_core(|core, _, now| Ok(core.api_keys(now))).await
    }

    pub(crate) async fn revoke_api_key(&self, id: String) -> Result<()> {
        self.caller.must_be_administrator()?;
        self.with_core(move |core, _, _| core.revoke_api_key(&id)).await
    }

    /// The tenant of each valid key. Asking does not count as a request.
    pub async fn tenants_with_keys(&self) -> Result<Vec<String>> {
        self.caller.must_be_administrator()?;
        let keys = self.peek(|engine| engine.core.api_keys(engine.now)).await?;
        Ok(keys.into_iter().map(|key| key.tenant).collect())
    }
}
