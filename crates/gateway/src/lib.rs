//! The HTTP API: apps, tasks, files and leased sessions, on the same core as every other session.

mod apps;
mod files;
mod problem;
mod reply;
mod run;
mod sessions;
mod stream;
mod tasks;
mod warm;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use flame_cache_client::CacheClient;
use flame_manager::Manager;
use flame_wire::config::ClusterConfig;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};

use crate::problem::{Code, Problem};

struct Shared {
    manager: Manager,
    cache: CacheClient,
    key_digest: [u8; 32],
    allow_private_files: bool,
    warm: warm::WarmSessions,
    uploads: Semaphore,
}

type Gateway = Arc<Shared>;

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
pub fn router(manager: Manager, config: &ClusterConfig) -> flame_core::Result<Router> {
    let gateway = Arc::new(Shared {
        manager,
        cache: CacheClient::default(),
        key_digest: Sha256::digest(flame_wire::api_key::for_server(&config.home)?).into(),
        allow_private_files: config.allow_private_files,
        warm: warm::WarmSessions::default(),
        uploads: Semaphore::new(files::UPLOADS_AT_ONCE),
    });
    tokio::spawn(warm::close_idle(gateway.clone()));
    tokio::spawn(files::expire(gateway.clone()));
    let wrong_method = async || Code::MethodNotAllowed.because("this route does not take that method");
    // A file's URL is its own credential, since clients send no key with it.
    let open = Router::new()
        .route("/uploads/{token}", put(files::upload))
        .route("/files/{id}/{name}", get(files::download));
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
        .method_not_allowed_fallback(wrong_method)
        .fallback(async || Code::NotFound.because("there is no such route; GET /openapi.json lists them"))
        .layer(from_fn_with_state(gateway.clone(), require_key));
    Ok(keyed.merge(open.method_not_allowed_fallback(wrong_method)).with_state(gateway))
}

async fn require_key(
    State(gateway): State<Gateway>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    match header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
        Some((_, key)) if Sha256::digest(key.trim())[..].ct_eq(&gateway.key_digest).into() => {
            Ok(next.run(request).await)
        }
        Some(_) => Err(Code::Unauthorized.because("the API key is wrong")),
        None => Err(Code::Unauthorized
            .because("send `Authorization: Bearer KEY`; a local cluster's key is in ~/.flame/api-key")),
    }
}

async fn openapi() -> Response {
    let mut document = Document::openapi();
    document
        .components
        .get_or_insert_default()
        .add_security_scheme("key", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    axum::Json(document).into_response()
}
