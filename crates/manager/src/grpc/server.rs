//! The manager's two ports. They answer from the start, though a standby only says that it is one.

use std::convert::Infallible;
use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use flame_core::{Error, ErrorCode, Result};
use flame_wire::endpoint::{Listener, MAX_MESSAGE, server};
use flame_wire::native::backend_server::BackendServer;
use flame_wire::native::engine_server::EngineServer;
use flame_wire::status::unavailable;
use flame_wire::v1::frontend_server::FrontendServer;
use tonic::service::Routes;
use tower::ServiceExt;

use super::admission::{admit_client, admit_worker, is_grpc};
use crate::api::Manager;

#[derive(Clone, Default)]
pub struct Ports(Arc<OnceLock<Leader>>);

struct Leader {
    manager: Manager,
    for_clients: Router,
    for_workers: Router,
}

impl Ports {
    /// From now on, requests reach the manager: gRPC, and `http` for every other path.
    pub fn open(&self, manager: &Manager, http: Router) {
        let for_clients = Routes::from(http)
            .add_service(FrontendServer::new(manager.clone()).max_decoding_message_size(MAX_MESSAGE))
            .add_service(EngineServer::new(manager.clone()).max_decoding_message_size(MAX_MESSAGE))
            .into_axum_router()
            .layer(from_fn_with_state(manager.clone(), admit_client));
        let backend = BackendServer::new(manager.clone()).max_decoding_message_size(MAX_MESSAGE);
        let for_workers = Routes::new(backend)
            .into_axum_router()
            .layer(from_fn(admit_worker));
        self.0.get_or_init(|| Leader {
            manager: manager.clone(),
            for_clients,
            for_workers,
        });
    }

    /// Serves until it is dropped.
    pub async fn serve(&self, clients: Listener, workers: Listener) -> Result<()> {
        let health = Router::new()
            .route("/healthz", get("ok\n"))
            .route("/readyz", get(readiness))
            .with_state(self.clone());
        let for_clients = self.pass_on(health, |leader| &leader.for_clients);
        let for_workers = self.pass_on(Router::new(), |leader| &leader.for_workers);
        tokio::try_join!(
            server()
                .accept_http1(true)
                .add_routes(for_clients)
                .serve_with_incoming(clients.incoming()?),
            server()
                .add_routes(for_workers)
                .serve_with_incoming(workers.incoming()?),
        )
        .map(drop)
        .map_err(|error| ErrorCode::Internal.error(format!("the manager's listener failed: {error}")))
    }

    fn pass_on(&self, own: Router, choose: fn(&Leader) -> &Router) -> Routes {
        let ports = self.clone();
        let service = tower::service_fn(move |request: Request| {
            let router = ports.0.get().map(choose).cloned();
            async move {
                match router {
                    Some(router) => router.oneshot(request).await,
                    None => Ok::<_, Infallible>(unavailable(is_grpc(&request), standing_by())),
                }
            }
        });
        own.fallback_service(service).into()
    }
}

fn standing_by() -> Error {
    ErrorCode::Unavailable.error(flame_wire::status::STANDBY)
}

async fn readiness(State(ports): State<Ports>) -> Response {
    let Some(leader) = ports.0.get() else {
        return unavailable(false, standing_by());
    };
    if leader.manager.takes_writes().await {
        "ready\n".into_response()
    } else {
        unavailable(false, ErrorCode::Unavailable.error("the store takes no writes"))
    }
}
