//! Who may use each port, and as which caller.

use axum::extract::{Request, State};
use axum::http::{StatusCode, Version};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use flame_core::{Error, ErrorCode, Result};
use flame_wire::security::{Peer, Proof, Role};
use flame_wire::status::to_status;

use crate::api::Manager;

const CLIENT_SERVICES: [&str; 2] = ["/flame.v1.Frontend/", "/flame.native.v1.Engine/"];

/// The one call whose key is a join token, which it checks itself.
const JOIN: &str = "/flame.native.v1.Engine/Join";

pub(super) fn is_grpc(request: &Request) -> bool {
    request.uri().path().starts_with("/flame.")
}

fn refusal(error: Error) -> Response {
    to_status(error).into_http()
}

/// Leaves the manager, as the caller sees it, and the proof among the request's extensions.
pub(super) async fn admit_client(
    State(manager): State<Manager>,
    mut request: Request,
    next: Next,
) -> Response {
    if !is_grpc(&request) {
        return next.run(request).await;
    }
    // Any web page can make a browser post HTTP/1 to loopback, but not cleartext HTTP/2.
    if request.version() != Version::HTTP_2 {
        return (StatusCode::HTTP_VERSION_NOT_SUPPORTED, "gRPC needs HTTP/2\n").into_response();
    }
    if !CLIENT_SERVICES
        .iter()
        .any(|service| request.uri().path().starts_with(service))
    {
        return tonic::Status::unimplemented("the clients' port has no such service").into_http();
    }
    let proof = match Peer::of(request.extensions()).proof(request.headers()) {
        Ok(proof) => proof,
        Err(error) => return refusal(error),
    };
    if request.uri().path() != JOIN {
        match manager.as_holder_of(&proof).await {
            Ok(admitted) => request.extensions_mut().insert(admitted),
            Err(error) => return refusal(error),
        };
    }
    request.extensions_mut().insert(proof);
    next.run(request).await
}

pub(super) async fn admit_worker(request: Request, next: Next) -> Response {
    match Peer::of(request.extensions()).proof(request.headers()) {
        Ok(Proof::SameUser | Proof::Certificate(Role::Worker | Role::Manager)) => next.run(request).await,
        Ok(Proof::Certificate(role)) => refusal(role.refusal()),
        Ok(Proof::Key(_)) | Err(_) => refusal(ErrorCode::Unauthenticated.error(
            "a worker needs a worker's certificate in cluster.tls; `flmadm token` prints the command that \
             gets one",
        )),
    }
}

/// A request's message, and the manager as its caller sees it.
pub(crate) fn admitted<T>(request: tonic::Request<T>) -> Result<(Manager, T), tonic::Status> {
    let (_, mut extensions, message) = request.into_parts();
    let manager = extensions
        .remove()
        .ok_or_else(|| tonic::Status::unauthenticated("the caller is unknown"))?;
    Ok((manager, message))
}
