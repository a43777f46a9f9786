//! The object cache: Arrow Flight and a native API over one directory of Arrow files.

mod deleted;
mod file;
mod flight;
mod flusher;
mod layout;
mod legacy;
mod memory;
mod native;
mod quota;
mod spares;
mod store;
mod tables;

use std::sync::Arc;

use arrow_flight::flight_service_server::FlightServiceServer;
use flame_cache_client::{ObjectKey, ObjectRef};
use flame_core::{ErrorCode, Result};
use flame_wire::config::{CacheConfig, ClusterConfig};
use flame_wire::endpoint::{Address, CACHE_PORT, Listener, MAX_MESSAGE, server};
use flame_wire::native::cache_server::CacheServer;

use crate::file::Part;
#[doc(hidden)]
pub use crate::legacy::read_ticket;
use crate::store::Store;

/// One cache node.
#[derive(Clone)]
pub struct Cache {
    store: Arc<Store>,
    /// What references to this node's objects carry.
    endpoint: Arc<str>,
}

/// Where a node listens: on the first interface that matches, else at the configured endpoint.
pub fn address(config: &CacheConfig) -> Result<Address> {
    let configured = config.endpoint.clone().unwrap_or(Address::loopback(CACHE_PORT));
    let Some(pattern) = &config.network_interface else { return Ok(configured) };
    let pattern = regex_lite::Regex::new(pattern).map_err(|error| {
        ErrorCode::InvalidConfig
            .error(format!("cache.network_interface is not a regular expression: {error}"))
    })?;
    let mut interfaces =
        nix::ifaddrs::getifaddrs().into_iter().flatten().filter(|it| pattern.is_match(&it.interface_name));
    match interfaces.find_map(|interface| Some(interface.address?.as_sockaddr_in()?.ip())) {
        Some(ip) => Ok(Address { host: ip.to_string(), ..configured }),
        None => {
            tracing::warn!("no interface matches cache.network_interface; using {configured}");
            Ok(configured)
        }
    }
}

impl Cache {
    pub fn open(config: &ClusterConfig, address: &Address) -> Result<Self> {
        Ok(Self { store: Store::open(&config.cache, &config.home)?, endpoint: address.url("grpc").into() })
    }

    /// Serves until it is dropped.
    pub async fn serve(&self, listener: Listener) -> Result<()> {
        server()
            .add_service(FlightServiceServer::new(self.clone()).max_decoding_message_size(usize::MAX))
            .add_service(CacheServer::new(self.clone()).max_decoding_message_size(MAX_MESSAGE))
            .serve_with_incoming(listener.incoming()?)
            .await
            .map_err(|error| ErrorCode::Internal.error(format!("the cache's listener failed: {error}")))
    }

    /// Flushes what has been acknowledged.
    pub fn stop(&self) {
        self.store.flush();
    }

    async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        let done = tokio::task::spawn_blocking(move || work(&store)).await;
        done.map_err(|error| ErrorCode::Internal.error(format!("the cache could not do this: {error}")))?
    }

    /// What a client that holds version `held` lacks.
    async fn changes(&self, key: ObjectKey, held: u64) -> Result<Vec<Arc<Part>>> {
        match self.store.changes_in_memory(&key, held) {
            Some(parts) => Ok(parts),
            None => self.with_store(move |store| store.changes(&key, held)).await,
        }
    }

    fn reference(&self, key: &ObjectKey, version: u64) -> ObjectRef {
        ObjectRef { endpoint: self.endpoint.to_string(), key: key.to_string(), version }
    }
}

fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
