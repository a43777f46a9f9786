//! The HTTP API: apps, tasks, files and leased sessions, on the same core as every other session.

mod apps;
mod cluster;
mod dashboard;
mod files;
mod metrics;
mod problem;
mod reply;
mod run;
mod sessions;
mod stream;
mod tasks;
mod warm;

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use flame_cache_client::CacheClient;
use flame_manager::Manager;
use flame_wire::config::ClusterConfig;
use flame_wire::security::{Peer, Proof};
use tokio::sync::Semaphore;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};

use crate::problem::{Code, Problem};

struct Shared {
    cache: CacheClient,
    /// Those that have a label of their own in the metrics.
    named_tenants: Mutex<HashSet<String>>,
    allow_private_files: bool,
    warm: warm::WarmSessions,
    uploads: Semaphore,
}

/// As an extractor, it has the caller's view of the manager. As the router's state, the administrator's.
#[derive(Clone)]
struct Gateway {
    manager: Manager,
    shared: Arc<Shared>,
}

impl std::ops::Deref for Gateway {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl<S: Sync> FromRequestParts<S> for Gateway {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        parts.extensions.remove().ok_or_else(no_key)
    }
}

fn no_key() -> Problem {
    Code::Unauthorized
        .because("send `Authorization: Bearer KEY`; a local cluster's key is in ~/.flame/api-key")
}

#[derive(OpenApi)]
#[openapi(
    info(title = "Flame", description = "Runs apps, alone or in leased sessions. Every reply but a stream or a file is JSON."),
    paths(
        run::run, apps::list, apps::by_name, apps::by_namespace, tasks::get, tasks::status, tasks::cancel, stream::stream,
        files::create, files::upload, files::download, sessions::list, sessions::get, sessions::keepalive, sessions::end,
    ),
    security(("key" = [])),
)]
struct Document;

/// Also starts the gateway's housekeeping on the current runtime.
pub fn router(manager: Manager, config: &ClusterConfig) -> Router {
    let shared = Arc::new(Shared {
        cache: CacheClient::new(config.credentials_for_cache()),
        named_tenants: Mutex::default(),
        allow_private_files: config.allow_private_files,
        warm: warm::WarmSessions::default(),
        uploads: Semaphore::new(files::UPLOADS_AT_ONCE),
    });
    let gateway = Gateway { manager, shared };
    tokio::spawn(warm::close_idle(gateway.clone()));
    tokio::spawn(files::expire(gateway.clone()));
    let wrong_method = async || Code::MethodNotAllowed.because("this route does not take that method");
    // A file's URL is its own credential, since clients send no key with it.
    let open = Router::new()
        .route("/uploads/{token}", put(files::upload))
        .route("/files/{id}/{name}", get(files::download))
        .route("/tenants/{tenant}/uploads/{token}", put(files::upload))
        .route("/tenants/{tenant}/files/{id}/{name}", get(files::download))
        .route("/", get(dashboard::redirect))
        .route("/dashboard", get(dashboard::redirect))
        .route("/dashboard/", get(dashboard::index))
        .route("/dashboard/{name}", get(dashboard::file));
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
        .route("/metrics", get(metrics::metrics))
        .route("/cluster", get(cluster::overview))
        .route("/cluster/applications", get(cluster::applications))
        .route("/cluster/sessions", get(cluster::sessions))
        .route("/cluster/sessions/{id}", get(cluster::session))
        .route("/cluster/sessions/{id}/close", post(cluster::close))
        .route("/cluster/sessions/{id}/logs", get(cluster::logs))
        .route("/cluster/sessions/{id}/tasks", get(cluster::tasks))
        .route("/cluster/sessions/{id}/tasks/{task}/cancel", post(cluster::cancel))
        .route("/cluster/sessions/{id}/timeline", get(cluster::timeline))
        .method_not_allowed_fallback(wrong_method)
        .fallback(async || Code::NotFound.because("there is no such route; GET /openapi.json lists them"))
        .layer(from_fn_with_state(gateway.clone(), require_key));
    keyed.merge(open.method_not_allowed_fallback(wrong_method)).with_state(gateway)
}

async fn require_key(
    State(gateway): State<Gateway>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    // Being the cluster's OS user is not enough here: so is that user's browser.
    let proof =
        Peer::of(request.extensions()).proof(request.headers()).ok().filter(|proof| *proof != Proof::Owner);
    let manager = gateway.manager.as_holder_of(&proof.ok_or_else(no_key)?).await?;
    request.extensions_mut().insert(Gateway { manager, ..gateway });
    Ok(next.run(request).await)
}

async fn openapi() -> Response {
    let mut document = Document::openapi();
    document
        .components
        .get_or_insert_default()
        .add_security_scheme("key", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    axum::Json(document).into_response()
}
