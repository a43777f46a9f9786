//! Watching and running the cluster: the metrics, and the routes behind the dashboard.

mod cluster;
mod metrics;

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::routing::{get, post};
use flame_cache_client::CacheClient;
use flame_manager::Manager;
use flame_wire::native::CacheUsage;

use crate::http::problem::Problem;
use crate::http::{Routes, admitted};

const CACHE_PATIENCE: Duration = Duration::from_millis(500);

struct Shared {
    cache: CacheClient,
    /// Those that have a label of their own in the metrics.
    named_tenants: Mutex<HashSet<String>>,
}

/// What each handler is given.
struct Admin {
    /// As the caller sees it, who may be a tenant.
    manager: Manager,
    shared: Arc<Shared>,
}

impl FromRequestParts<Arc<Shared>> for Admin {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Problem> {
        Ok(Self {
            manager: admitted(parts)?,
            shared: shared.clone(),
        })
    }
}

impl Admin {
    /// `None` for a tenant, and when the cache does not answer.
    async fn cache_usage(&self) -> Option<CacheUsage> {
        if !self.manager.caller().is_administrator() {
            return None;
        }
        let usage = self.shared.cache.usage(self.manager.cache_endpoint()?);
        tokio::time::timeout(CACHE_PATIENCE, usage).await.ok()?.ok()
    }
}

pub fn routes(cache: CacheClient) -> Routes {
    let shared = Shared {
        cache,
        named_tenants: Mutex::default(),
    };
    let keyed = Router::new()
        .route("/metrics", get(metrics::metrics))
        .route("/cluster", get(cluster::overview))
        .route("/cluster/applications", get(cluster::applications))
        .route("/cluster/sessions", get(cluster::sessions))
        .route("/cluster/sessions/{id}", get(cluster::session))
        .route("/cluster/sessions/{id}/close", post(cluster::close))
        .route("/cluster/sessions/{id}/logs", get(cluster::logs))
        .route("/cluster/sessions/{id}/tasks", get(cluster::tasks))
        .route(
            "/cluster/sessions/{id}/tasks/{task}/cancel",
            post(cluster::cancel),
        )
        .route("/cluster/sessions/{id}/timeline", get(cluster::timeline))
        .with_state(Arc::new(shared));
    Routes {
        keyed,
        open: Router::new(),
    }
}
