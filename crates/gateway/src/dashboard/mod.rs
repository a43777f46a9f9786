//! The dashboard's own files. They hold no data, so they need no key. The pages read theirs from `admin`.

use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{IntoResponse, Redirect, Response};

use axum::Router;
use axum::routing::get;

use crate::http::Routes;
use crate::http::problem::{Code, Problem};
use crate::http::reply::Path;

/// Name, type and text.
const FILES: &[(&str, &str, &str)] = include!(concat!(env!("OUT_DIR"), "/files.rs"));

pub fn routes() -> Routes {
    let open = Router::new()
        .route("/", get(redirect))
        .route("/dashboard", get(redirect))
        .route("/dashboard/", get(index))
        .route("/dashboard/{name}", get(file));
    Routes {
        open,
        keyed: Router::new(),
    }
}

async fn redirect() -> Redirect {
    Redirect::temporary("/dashboard/")
}

async fn index() -> Result<Response, Problem> {
    file(Path("index.html".into())).await
}

async fn file(Path(name): Path<String>) -> Result<Response, Problem> {
    let found = FILES.iter().find(|(known, ..)| *known == name);
    let (_, kind, text) = found.ok_or_else(|| Code::NotFound.because("the dashboard has no such file"))?;
    let headers = [
        (CONTENT_TYPE, *kind),
        (
            CONTENT_SECURITY_POLICY,
            "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
        ),
        (CACHE_CONTROL, "no-cache"),
        (REFERRER_POLICY, "no-referrer"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    Ok((headers, *text).into_response())
}
