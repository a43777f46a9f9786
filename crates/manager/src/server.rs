//! The manager's two ports.

use axum::extract::Request;
use axum::http::{StatusCode, Version};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use flame_core::{ErrorCode, Result};
use flame_wire::endpoint::{Listener, MAX_MESSAGE, server};
use flame_wire::native::backend_server::BackendServer;
use flame_wire::native::engine_server::EngineServer;
use flame_wire::v1::frontend_server::FrontendServer;
use tonic::service::Routes;

use crate::Manager;

/// Serves clients (gRPC, and `http` for every other path) and workers, until it is dropped.
pub async fn serve(
    manager: &Manager,
    clients: Listener,
    workers: Listener,
    http: axum::Router,
) -> Result<()> {
    let routes = Routes::from(http)
        .add_service(FrontendServer::new(manager.clone()).max_decoding_message_size(MAX_MESSAGE))
        .add_service(EngineServer::new(manager.clone()).max_decoding_message_size(MAX_MESSAGE))
        .into_axum_router()
        .layer(from_fn(grpc_needs_http2));
    let backend = BackendServer::new(manager.clone()).max_decoding_message_size(MAX_MESSAGE);
    let for_clients =
        server().accept_http1(true).add_routes(routes.into()).serve_with_incoming(clients.incoming()?);
    let for_workers = server().add_service(backend).serve_with_incoming(workers.incoming()?);
    tokio::try_join!(for_clients, for_workers)
        .map(drop)
        .map_err(|error| ErrorCode::Internal.error(format!("the manager's listener failed: {error}")))
}

/// Any web page can make a browser post HTTP/1 to loopback, but not cleartext HTTP/2.
async fn grpc_needs_http2(request: Request, next: Next) -> Response {
    if request.uri().path().starts_with("/flame.") && request.version() != Version::HTTP_2 {
        return (StatusCode::HTTP_VERSION_NOT_SUPPORTED, "gRPC needs HTTP/2\n").into_response();
    }
    next.run(request).await
}
