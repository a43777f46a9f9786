//! An isolated instance's one way to the cluster. The worker adds the instance's key, which it never sees.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use axum::extract::Request;
use axum::http::Version;
use axum::response::{IntoResponse, Response};
use flame_core::{ErrorCode, Result};
use flame_wire::endpoint::{Address, Channel, Connection, server};
use flame_wire::lock;
use flame_wire::security::Role;
use flame_wire::status::{root_cause, unavailable};

use tokio::net::UnixListener;

use tower::ServiceExt;

use crate::peers::Peers;

const FOR_THE_CACHE: [&str; 3] = [
    "/arrow.flight.",
    "/flame.native.v1.Cache/",
    "/flame.v1.ObjectCacheService/",
];
/// So that an instance cannot use up the worker's descriptors. Further ones wait.
const MAX_CONNECTIONS: usize = 256;

struct Relay {
    peers: Arc<Peers>,
    key: String,
    channels: Mutex<HashMap<Address, Channel>>,
}

/// Serves until it is dropped.
pub(crate) async fn serve(peers: Arc<Peers>, listener: UnixListener, key: String) {
    let relay = Arc::new(Relay {
        peers,
        key,
        channels: Mutex::default(),
    });
    let service = tower::service_fn(move |request: Request| {
        let relay = relay.clone();
        async move { Ok::<_, Infallible>(relay.answer(request).await) }
    });
    let routes = axum::Router::new().fallback_service(service).into();
    let room = Arc::new(tokio::sync::Semaphore::new(MAX_CONNECTIONS));
    let incoming = futures_util::stream::unfold((listener, room), async |(listener, room)| {
        let permit = room.clone().acquire_owned().await.ok()?;
        let connection = Connection::holding(listener.accept().await.ok()?.0, permit);
        Some((Ok::<_, Infallible>(connection), (listener, room)))
    });
    let _ = server()
        .accept_http1(true)
        .add_routes(routes)
        .serve_with_incoming(incoming)
        .await;
}

impl Relay {
    async fn answer(&self, request: Request) -> Response {
        let is_grpc = request.version() == Version::HTTP_2;
        self.pass_on(request)
            .await
            .unwrap_or_else(|error| unavailable(is_grpc, error))
    }

    async fn pass_on(&self, mut request: Request) -> Result<Response> {
        let is_for_cache = FOR_THE_CACHE
            .iter()
            .any(|prefix| request.uri().path().starts_with(prefix));
        let channel = self.channel(is_for_cache)?;
        *request.version_mut() = Version::HTTP_2;
        let answer = channel.oneshot(request.map(tonic::body::Body::new)).await;
        answer
            .map(IntoResponse::into_response)
            .map_err(|error| ErrorCode::Unavailable.error(root_cause(&error)))
    }

    fn channel(&self, is_for_cache: bool) -> Result<Channel> {
        let (address, credentials, role) = if is_for_cache {
            (
                self.peers.cache_node()?,
                &self.peers.cache_credentials,
                Role::Cache,
            )
        } else {
            (
                self.peers.addresses().manager,
                &self.peers.manager_credentials,
                Role::Manager,
            )
        };
        let mut channels = lock(&self.channels);
        if let Some(channel) = channels.get(&address) {
            return Ok(channel.clone());
        }
        // The key must go on every request. Without it, the worker's own OS user would be the caller.
        let credentials = flame_wire::security::Credentials {
            in_the_clear: true,
            ..credentials.with_key(&self.key)
        };
        let channel = address.channel(&credentials, role)?;
        Ok(channels.entry(address).or_insert(channel).clone())
    }
}
