//! One cache node's objects, as one caller sees them. Each of the three APIs is a service of it.

use std::sync::Arc;
use std::time::Duration;

use flame_cache_client::{KeyPath, ObjectKey, ObjectRef};
use flame_config::ClusterConfig;
use flame_core::{ErrorCode, Result};
use flame_wire::endpoint::Address;

use crate::access::{Access, Authenticator};
use crate::file::{Draft, Part};
use crate::store::{Store, Write};

/// One cache node.
#[derive(Clone)]
pub struct Cache {
    pub(crate) store: Arc<Store>,
    /// What references to this node's objects carry.
    pub(crate) endpoint: Arc<str>,
    pub(crate) authenticator: Arc<Authenticator>,
    /// Whose view of the objects this is.
    pub(crate) access: Access,
}

impl Cache {
    pub fn open(config: &ClusterConfig, address: &Address) -> Result<Self> {
        Ok(Self {
            store: Store::open(&config.cache, &config.home)?,
            endpoint: address.url("grpc").into(),
            authenticator: Arc::new(Authenticator::new(config)),
            access: Access::default(),
        })
    }

    /// Flushes what has been acknowledged.
    pub fn stop(&self) {
        self.store.flush();
    }

    pub(crate) async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        let done = tokio::task::spawn_blocking(move || work(&store)).await;
        done.map_err(|error| ErrorCode::Internal.error(format!("the cache could not do this: {error}")))?
    }

    /// What a client that has version `known_version` lacks.
    pub(crate) async fn changes(&self, key: &ObjectKey, known_version: u64) -> Result<Vec<Arc<Part>>> {
        let key = self.access.to_read(key)?;
        match self.store.changes_in_memory(&key, known_version) {
            Some(parts) => Ok(parts),
            None => {
                self.with_store(move |store| store.changes(&key, known_version))
                    .await
            }
        }
    }

    /// Stores what `draft` makes, on the thread that stores it.
    pub(crate) async fn write(
        &self,
        key: &ObjectKey,
        how: Write,
        draft: impl FnOnce(&Store) -> Result<Draft> + Send + 'static,
    ) -> Result<ObjectRef> {
        let stored = self.access.to_write(key)?;
        let version = self
            .with_store(move |store| store.write(&stored, how, draft(store)?))
            .await?;
        Ok(ObjectRef {
            endpoint: self.endpoint.to_string(),
            key: key.to_string(),
            version,
        })
    }

    pub(crate) async fn remove(&self, path: &KeyPath, min_age: Duration) -> Result<()> {
        let path = self.access.to_delete(path)?;
        self.with_store(move |store| store.delete(&path, min_age)).await
    }

    /// Each with its size.
    pub(crate) async fn objects(&self) -> Result<Vec<(ObjectKey, u64)>> {
        let all = self.with_store(|store| Ok(store.list())).await?;
        Ok(all
            .iter()
            .filter_map(|(key, size)| Some((self.access.listed(key)?, *size)))
            .collect())
    }
}

pub(crate) fn admitted<T>(request: &tonic::Request<T>) -> Result<Cache, tonic::Status> {
    request
        .extensions()
        .get()
        .cloned()
        .ok_or_else(|| tonic::Status::unauthenticated("the caller is unknown"))
}
