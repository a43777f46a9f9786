//! API keys, and which sessions a caller can find.

use crate::model::{
    ApiKey, Caller, ErrorCode, InstanceId, Millis, Record, Result, SessionNumber, check_tenant_name,
};
use crate::state::Cluster;

const MAX_KEYS: usize = 100_000;

impl Cluster {
    /// The number of an open or closed session that the caller may see.
    pub fn session_for(&self, caller: &Caller, id: &str) -> Result<SessionNumber> {
        match self.session_numbers.get(&caller.session_name(id)) {
            Some(&number) if self.is_visible(caller, number) => Ok(number),
            _ => Err(ErrorCode::NotFound.error(format!("session <{id:.512}> not found"))),
        }
    }

    pub fn is_visible(&self, caller: &Caller, number: SessionNumber) -> bool {
        match (self.sessions.get(&number), self.closed.get(&number)) {
            (Some(open), _) => caller.sees_session(&open.info),
            (_, Some(closed)) => caller.sees(number, &closed.id, &closed.application, closed.visibility),
            (None, None) => false,
        }
    }

    /// What an instance's own credential stands for, while it serves an open session.
    pub fn caller_of(&self, id: InstanceId) -> Option<Caller> {
        let instance = self.instances.get(&id)?;
        // One that was not adopted is known only so that it can be stopped, and stands for nobody.
        if instance.session == SessionNumber::default() {
            return None;
        }
        Some(Caller {
            tenant: instance.tenant.clone(),
            confinement: instance.confinement.clone(),
        })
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
        self.effects
            .records
            .extend(expired.map(|(_, key)| Record::ApiKeyRemoved(key.id)));
        if key.name.len() > 256 || self.api_keys.len() >= MAX_KEYS {
            return Err(ErrorCode::TooLarge.error(format!(
                "a key's name has at most 256 bytes, and a cluster at most {MAX_KEYS} keys"
            )));
        }
        self.effects.records.push(Record::ApiKey(key.clone()));
        self.api_keys.insert(key.digest.clone(), key);
        Ok(())
    }

    pub fn revoke_api_key(&mut self, id: &str) -> Result<()> {
        let missing = || {
            ErrorCode::NotFound.error(format!(
                "key <{id:.40}> not found; `flame key list` shows the ids"
            ))
        };
        let (_, key) = self
            .api_keys
            .extract_if(.., |_, key| key.id == id)
            .next()
            .ok_or_else(missing)?;
        self.effects.records.push(Record::ApiKeyRemoved(key.id));
        Ok(())
    }

    pub fn api_key(&self, now: Millis, digest: &str) -> Option<&ApiKey> {
        self.api_keys.get(digest).filter(|key| key.is_valid(now))
    }

    /// Oldest first.
    pub fn api_keys(&self, now: Millis) -> Vec<ApiKey> {
        let mut keys: Vec<_> = self
            .api_keys
            .values()
            .filter(|key| key.is_valid(now))
            .cloned()
            .collect();
        keys.sort_by_key(|key| key.created);
        keys
    }
}
