//! What the dialects share: keys, errors, and reading requests.

pub mod problem;
pub mod reply;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use flame_manager::Manager;
use flame_wire::security::{Peer, Proof};

use self::problem::{Code, Problem};

/// One dialect's routes.
#[derive(Default)]
pub struct Routes {
    /// A request reaches these only with a valid key or certificate. [`admitted`] then gives its caller's
    /// manager.
    pub keyed: Router,
    /// Anybody can reach these.
    pub open: Router,
}

pub async fn require_key(
    State(manager): State<Manager>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let proof = match Peer::of(request.extensions()).proof(request.headers()) {
        // Being the cluster's OS user is not enough here: so is that user's browser.
        Ok(Proof::SameUser) | Err(_) => return Err(no_key()),
        Ok(proof) => proof,
    };
    let admitted = manager.as_holder_of(&proof).await?;
    request.extensions_mut().insert(admitted);
    Ok(next.run(request).await)
}

/// The manager as the request's caller sees it.
pub fn admitted(parts: &mut Parts) -> Result<Manager, Problem> {
    parts.extensions.remove().ok_or_else(no_key)
}

fn no_key() -> Problem {
    Code::Unauthorized
        .because("send `Authorization: Bearer KEY`; a local cluster's key is in ~/.flame/api-key")
}
