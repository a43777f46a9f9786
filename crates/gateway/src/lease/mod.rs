//! inference.sh's API: apps, tasks, files and leased sessions, on the same core as every other session.
//!
//! A call starts in `run`. `flamepy.lease.host` is the service that takes it to the app.

mod apps;
mod files;
mod run;
mod sessions;
mod stream;
mod tasks;
mod warm;

use std::sync::Arc;

use axum::Router;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use flame_cache_client::CacheClient;
use flame_config::ClusterConfig;
use flame_manager::Manager;
use tokio::sync::Semaphore;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};

use crate::http::problem::Problem;
use crate::http::{Routes, admitted};

struct Shared {
    cache: CacheClient,
    allow_private_files: bool,
    uploads: Semaphore,
}

/// What each handler is given. As an extractor, it has the caller's view of the manager. As the router's
/// state, which only the open routes take, it has the administrator's.
#[derive(Clone)]
struct Gateway {
    manager: Manager,
    shared: Arc<Shared>,
}

impl FromRequestParts<Self> for Gateway {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &Self) -> Result<Self, Problem> {
        Ok(Self {
            manager: admitted(parts)?,
            shared: state.shared.clone(),
        })
    }
}

pub fn routes(manager: &Manager, cache: CacheClient, config: &ClusterConfig) -> Routes {
    let shared = Shared {
        cache,
        allow_private_files: config.allow_private_files,
        uploads: Semaphore::new(files::UPLOADS_AT_ONCE),
    };
    let gateway = Gateway {
        manager: manager.clone(),
        shared: Arc::new(shared),
    };
    tokio::spawn(warm::close_idle(manager.clone()));
    tokio::spawn(files::expire(gateway.clone()));

    let keyed = Router::new()
        .route("/openapi.json", get(openapi))
        .route("/apps", get(apps::list))
        .route("/apps/run", post(run::run))
        .route("/apps/{name}", get(apps::by_name))
        .route("/apps/{namespace}/{name}", get(apps::by_namespace))
        .route("/tasks/{id}", get(tasks::get))
        .route("/tasks/{id}/status", get(tasks::status))
        .route("/tasks/{id}/stream", get(stream::stream))
        .route("/tasks/{id}/cancel", post(tasks::cancel))
        .route("/files", post(files::create))
        .route("/sessions", get(sessions::list))
        .route("/sessions/{id}", get(sessions::get).delete(sessions::end))
        .route("/sessions/{id}/keepalive", post(sessions::keepalive))
        .with_state(gateway.clone());
    // A file's URL is its own credential, since clients send no key with it.
    let open = Router::new()
        .route("/uploads/{token}", put(files::upload))
        .route("/files/{id}/{name}", get(files::download))
        .route("/tenants/{tenant}/uploads/{token}", put(files::upload))
        .route("/tenants/{tenant}/files/{id}/{name}", get(files::download))
        .with_state(gateway);
    Routes { keyed, open }
}

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Flame",
        description = "Runs apps, alone or in leased sessions. Every reply but a stream or a file is JSON.",
    ),
    paths(
        run::run,
        apps::list, apps::by_name, apps::by_namespace,
        tasks::get, tasks::status, tasks::cancel, stream::stream,
        files::create, files::upload, files::download,
        sessions::list, sessions::get, sessions::keepalive, sessions::end,
    ),
    security(("key" = [])),
)]
struct Document;

async fn openapi() -> Response {
    let mut document = Document::openapi();
    let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document
        .components
        .get_or_insert_default()
        .add_security_scheme("key", scheme);
    axum::Json(document).into_response()
}
