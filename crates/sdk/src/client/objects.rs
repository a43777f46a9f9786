//! The object cache, for values too large for a task or shared by many.

use std::path::Path;

use bytes::Bytes;
use flame_cache_client::{CacheClient, ObjectRef, Part};
use flame_core::Result;

/// New objects go to one cache node; every other call goes to the node in the reference.
#[derive(Clone, Debug)]
pub struct Objects {
    client: CacheClient,
    endpoint: String,
}

impl Objects {
    pub(crate) fn new(client: CacheClient, endpoint: String) -> Self {
        Self { client, endpoint }
    }

    pub fn endpoint(&self) -> &str {
        &self.endpoint
    }

    /// Stores a value under `app/session/object`, or under `app/session` with a new id.
    pub async fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<ObjectRef> {
        self.client.put(&self.endpoint, key, vec![value.into()]).await
    }

    /// The file must not change while it is read.
    pub async fn put_file(&self, key: &str, path: &Path) -> Result<ObjectRef> {
        self.client.put_file(&self.endpoint, key, path).await
    }

    /// The latest base value, however old the reference is.
    pub async fn get(&self, object: &ObjectRef) -> Result<Bytes> {
        self.client.get_base(&object.endpoint, &object.key).await
    }

    /// What a reader that has version `known_version` (0 for none) lacks: nothing, only patches, or the
    /// base and every patch.
    pub async fn changes(&self, object: &ObjectRef, known_version: u64) -> Result<Vec<Part>> {
        self.client
            .get(&object.endpoint, &object.key, known_version)
            .await
    }

    /// Replaces the base value and drops the patches.
    pub async fn update(&self, object: &ObjectRef, value: impl Into<Bytes>) -> Result<ObjectRef> {
        self.client
            .put(&object.endpoint, &object.key, vec![value.into()])
            .await
    }

    pub async fn patch(&self, object: &ObjectRef, delta: impl Into<Bytes>) -> Result<ObjectRef> {
        self.client
            .patch(&object.endpoint, &object.key, vec![delta.into()])
            .await
    }

    /// Takes a key, `app/session` or `app/*`.
    pub async fn delete(&self, key: &str) -> Result<()> {
        self.client.delete(&self.endpoint, key).await
    }
}
