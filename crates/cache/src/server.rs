//! The cache's port.

use arrow_flight::flight_service_server::FlightServiceServer;
use axum::extract::{Request, State};
use axum::http::{StatusCode, Version};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use flame_config::CacheConfig;
use flame_core::{ErrorCode, Result};
use flame_wire::endpoint::{Address, Listener, MAX_MESSAGE, server};
use flame_wire::native::cache_server::CacheServer;
use flame_wire::security::Peer;
use flame_wire::status::to_status;
use flame_wire::v1::object_cache_service_server::ObjectCacheServiceServer;
use tonic::service::Routes;

use crate::node::Cache;

impl Cache {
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
}

/// Where a node listens: on the first interface that matches, else at the configured endpoint.
pub fn address(config: &CacheConfig) -> Result<Address> {
    let configured = config.endpoint_or_default();
    let Some(pattern) = &config.network_interface else {
        return Ok(configured);
    };
    let pattern = regex_lite::Regex::new(pattern).map_err(|error| {
        ErrorCode::InvalidConfig.error(format!(
            "cache.network_interface is not a regular expression: {error}"
        ))
    })?;
    let mut interfaces = nix::ifaddrs::getifaddrs()
        .into_iter()
        .flatten()
        .filter(|it| pattern.is_match(&it.interface_name));
    match interfaces.find_map(|interface| Some(interface.address?.as_sockaddr_in()?.ip())) {
        Some(ip) => Ok(Address {
            host: ip.to_string(),
            ..configured
        }),
        None => {
            tracing::warn!("no interface matches cache.network_interface; using {configured}");
            Ok(configured)
        }
    }
}

/// Leaves the cache, as the caller sees it, among the request's extensions.
async fn admit(State(cache): State<Cache>, mut request: Request, next: Next) -> Response {
    // HTTP/1 is for the health checks alone, since any web page can make a browser send it.
    if request.version() != Version::HTTP_2 {
        return (StatusCode::HTTP_VERSION_NOT_SUPPORTED, "gRPC needs HTTP/2\n").into_response();
    }
    let proof = match Peer::of(request.extensions()).proof(request.headers()) {
        Ok(proof) => proof,
        Err(error) => return to_status(error).into_http(),
    };
    match cache.authenticator.admit(proof).await {
        Ok(access) => request.extensions_mut().insert(Cache { access, ..cache }),
        Err(error) => return to_status(error).into_http(),
    };
    next.run(request).await
}
