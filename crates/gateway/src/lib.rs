//! The HTTP API. Each folder but `http` is a dialect: a set of routes over the manager's typed methods.
//!
//! A new dialect is a folder with a `routes` function, and a line in [`router`].

mod admin;
mod dashboard;
mod http;
mod lease;

use axum::Router;
use axum::middleware::from_fn_with_state;
use flame_cache_client::CacheClient;
use flame_config::ClusterConfig;
use flame_manager::Manager;

use crate::http::problem::Code;
use crate::http::{Routes, require_key};

/// Also starts the dialects' housekeeping on the current runtime. `manager` is the administrator's, so a
/// handler takes its caller's from [`http::admitted`].
pub fn router(manager: Manager, config: &ClusterConfig) -> Router {
    let cache = CacheClient::new(config.credentials_for_cache());
    let dialects = [
        lease::routes(&manager, cache.clone(), config),
        admin::routes(cache),
        dashboard::routes(),
    ];

    let mut all = Routes::default();
    for dialect in dialects {
        all.keyed = all.keyed.merge(dialect.keyed);
        all.open = all.open.merge(dialect.open);
    }
    let wrong_method = async || Code::MethodNotAllowed.because("this route does not take that method");
    let no_route = async || Code::NotFound.because("there is no such route; GET /openapi.json lists them");
    let keyed = all
        .keyed
        .method_not_allowed_fallback(wrong_method)
        .fallback(no_route)
        .layer(from_fn_with_state(manager, require_key));
    keyed.merge(all.open.method_not_allowed_fallback(wrong_method))
}
