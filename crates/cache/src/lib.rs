//! The object cache: Arrow Flight and a native API over one directory of Arrow files.

mod access;
mod deleted;
mod file;
mod flight;
mod flusher;
mod layout;
mod legacy;
mod memory;
mod native;
mod parts;
mod quota;
mod spares;
mod store;
mod tables;

use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::get;
use flame_cache_client::{KeyPath, ObjectKey, ObjectRef};
use flame_core::{ErrorCode, Result};
use flame_wire::config::{CacheConfig, ClusterConfig};
use flame_wire::endpoint::{Address, Listener, MAX_MESSAGE, server};
use flame_wire::lock;
use flame_wire::native::cache_server::CacheServer;

use flame_wire::security::Peer;
use flame_wire::status::to_status;
use flame_wire::v1::object_cache_service_server::ObjectCacheServiceServer;
use tonic::service::Routes;

use crate::access::{Access, Doorkeeper};
use crate::file::{Draft, Part};
#[doc(hidden)]
pub use crate::legacy::read_ticket;
use crate::store::{Store, Write};

/// One cache node.
#[derive(Clone)]
pub struct Cache {
    store: Arc<Store>,
    /// What references to this node's objects carry.
    endpoint: Arc<str>,
    doorkeeper: Arc<Doorkeeper>,
    /// Whose view of the objects this is.
    access: Access,
}

/// Where a node listens: on the first interface that matches, else at the configured endpoint.
pub fn address(config: &CacheConfig) -> Result<Address> {
    let configured = config.endpoint_or_default();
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
        Ok(Self {
            store: Store::open(&config.cache, &config.home)?,
            endpoint: address.url("grpc").into(),
            doorkeeper: Arc::new(Doorkeeper::new(config)),
            access: Access::default(),
        })
    }

    /// Serves until it is dropped.
    pub async fn serve(&self, listener: Listener) -> Result<()> {
        let services =
            Routes::new(FlightServiceServer::new(self.clone()).max_decoding_message_size(usize::MAX))
                .add_service(CacheServer::new(self.clone()).max_decoding_message_size(MAX_MESSAGE))
                .add_service(
                    ObjectCacheServiceServer::new(self.clone()).max_decoding_message_size(MAX_MESSAGE),
                );
        let routes = services
            .into_axum_router()
            .layer(from_fn_with_state(self.clone(), admit))
            .route("/healthz", get("ok\n"))
            .route("/readyz", get("ready\n"));
        server()
            .accept_http1(true)
            .add_routes(routes.into())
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
    async fn changes(&self, key: &ObjectKey, held: u64) -> Result<Vec<Arc<Part>>> {
        let key = self.access.to_read(key)?;
        match self.store.changes_in_memory(&key, held) {
            Some(parts) => Ok(parts),
            None => self.with_store(move |store| store.changes(&key, held)).await,
        }
    }

    /// Stores what `draft` makes, on the thread that stores it.
    async fn write(
        &self,
        key: &ObjectKey,
        how: Write,
        draft: impl FnOnce(&Store) -> Result<Draft> + Send + 'static,
    ) -> Result<ObjectRef> {
        let stored = self.access.to_write(key)?;
        let version = self.with_store(move |store| store.write(&stored, how, draft(store)?)).await?;
        Ok(ObjectRef { endpoint: self.endpoint.to_string(), key: key.to_string(), version })
    }

    async fn remove(&self, path: &KeyPath, min_age: Duration) -> Result<()> {
        let path = self.access.to_delete(path)?;
        self.with_store(move |store| store.delete(&path, min_age)).await
    }

    /// Each with its size.
    async fn objects(&self) -> Result<Vec<(ObjectKey, u64)>> {
        let all = self.with_store(|store| Ok(store.list())).await?;
        Ok(all.iter().filter_map(|(key, size)| Some((self.access.listed(key)?, *size))).collect())
    }
}

/// Leaves the cache, as the caller sees it, among the request's extensions.
async fn admit(State(cache): State<Cache>, mut request: Request, next: Next) -> Response {
    // HTTP/1 is for the health checks alone, since any web page can make a browser send it.
    let proof = match request.version() {
        axum::http::Version::HTTP_2 => Peer::of(request.extensions()).proof(request.headers()),
        _ => {
            return axum::response::IntoResponse::into_response((
                axum::http::StatusCode::HTTP_VERSION_NOT_SUPPORTED,
                "gRPC needs HTTP/2\n",
            ));
        }
    };
    match async { cache.doorkeeper.admit(proof?).await }.await {
        Ok(access) => request.extensions_mut().insert(Cache { access, ..cache }),
        Err(error) => return to_status(error).into_http(),
    };
    next.run(request).await
}

fn admitted<T>(request: &tonic::Request<T>) -> Result<Cache, tonic::Status> {
    request.extensions().get().cloned().ok_or_else(|| tonic::Status::unauthenticated("the caller is unknown"))
}
