//! Leased sessions.

use axum::http::StatusCode;
use flame_core::{EndReason, ErrorCode, Lifetime, SessionInfo};
use flame_manager::SessionRef;
use serde::Serialize;
use utoipa::ToSchema;

use super::Gateway;
use super::apps::App;
use super::tasks::task_id;
use crate::http::problem::{Code, Problem};
use crate::http::reply::{Data, Path, Reply, data, time};

pub const PREFIX: &str = "sess_";
const WORKER_PREFIX: &str = "work_";

#[derive(Serialize, ToSchema)]
#[schema(as = Session)]
pub struct SessionView {
    id: String,
    /// `active`, `ended` or `expired`.
    status: &'static str,
    /// Why a session that lost its process ended.
    end_reason: Option<String>,
    app_id: String,
    app_version_id: String,
    worker_id: Option<String>,
    /// The latest call.
    task_id: String,
    call_count: u64,
    /// Seconds.
    idle_timeout: u64,
    expires_at: String,
    last_call_at: String,
    ended_at: Option<String>,
    created_at: String,
    updated_at: String,
}

pub fn is_leased(session: &SessionInfo) -> bool {
    session.spec.is_lease() && session.id.starts_with(PREFIX)
}

/// A lease has one process for its whole life, so they share a name.
pub fn worker_id(session_id: &str) -> Option<String> {
    session_id
        .strip_prefix(PREFIX)
        .map(|name| format!("{WORKER_PREFIX}{name}"))
}

pub fn session_of_worker(worker_id: &str) -> Option<String> {
    worker_id
        .strip_prefix(WORKER_PREFIX)
        .map(|name| format!("{PREFIX}{name}"))
}

pub async fn find(gateway: &Gateway, id: &str) -> Result<SessionInfo, Problem> {
    match gateway.manager.session(id.into()).await {
        Ok(session) if is_leased(&session) => Ok(session),
        Err(error) if error.code != ErrorCode::NotFound => Err(error.into()),
        _ => Err(Code::SessionNotFound.because(format!("there is no session {id:.200}"))),
    }
}

pub async fn find_active(gateway: &Gateway, id: &str) -> Result<SessionInfo, Problem> {
    let session = find(gateway, id).await?;
    match &session.ended {
        None => Ok(session),
        Some((_, EndReason::Closed)) => Err(Code::SessionEnded.because(format!("{id} was ended"))),
        Some((_, EndReason::Expired)) => {
            Err(Code::SessionExpired.because(format!("{id} was idle for {} s", idle_seconds(&session))))
        }
        Some((_, EndReason::Lost(cause))) => {
            Err(Code::WorkerLost.because(format!("{id} lost its process: {cause}")))
        }
    }
}

/// If the session closed just before the core saw the request, the error says how.
pub async fn explain<T>(gateway: &Gateway, id: &str, result: flame_core::Result<T>) -> Result<T, Problem> {
    if result
        .as_ref()
        .is_err_and(|error| error.code == ErrorCode::SessionClosed)
    {
        find_active(gateway, id).await?;
    }
    Ok(result?)
}

fn idle_seconds(session: &SessionInfo) -> u64 {
    match session.spec.lifetime() {
        Lifetime::Lease { idle_timeout } => idle_timeout / 1000,
        Lifetime::UntilClosed => 0,
    }
}

async fn describe(gateway: &Gateway, session: SessionInfo) -> Result<SessionView, Problem> {
    let app = App::of_session(gateway, &session.spec.application).await?;
    let idle_timeout = idle_seconds(&session);
    let last_call = session.last_task_at.unwrap_or(session.created);
    let (ended_at, reason) = session.ended.unzip();
    // While a call is under way the timer stands still, at its full length.
    let expires_at = ended_at
        .or(session.expires_at)
        .unwrap_or_else(|| flame_wire::now() + idle_timeout * 1000);
    let (status, end_reason) = match reason {
        None => ("active", None),
        Some(EndReason::Closed) => ("ended", None),
        Some(EndReason::Expired) => ("expired", None),
        Some(EndReason::Lost(cause)) => ("ended", Some(cause)),
    };
    Ok(SessionView {
        status,
        end_reason,
        app_id: app.id(),
        app_version_id: app.version(),
        worker_id: worker_id(&session.id),
        task_id: task_id(&session.id, session.counts.total()),
        call_count: session.counts.total(),
        idle_timeout,
        expires_at: time(expires_at),
        last_call_at: time(last_call),
        ended_at: ended_at.map(time),
        created_at: time(session.created),
        updated_at: time(ended_at.unwrap_or(last_call)),
        id: session.id,
    })
}

/// The active sessions, newest first.
#[utoipa::path(
    get,
    path = "/sessions",
    operation_id = "list_sessions",
    responses((status = 200, body = Data<Vec<SessionView>>), (status = "default", body = Problem)),
)]
pub async fn list(gateway: Gateway) -> Reply<Vec<SessionView>> {
    let sessions = gateway
        .manager
        .open_sessions(usize::MAX)
        .await?
        .into_iter()
        .rev()
        .filter(is_leased);
    data(futures_util::future::try_join_all(sessions.map(|session| describe(&gateway, session))).await?)
}

/// A session in any status. Reading it does not extend it.
#[utoipa::path(
    get,
    path = "/sessions/{id}",
    operation_id = "get_session",
    params(("id" = String, Path)),
    responses((status = 200, body = Data<SessionView>), (status = "default", body = Problem)),
)]
pub async fn get(gateway: Gateway, Path(id): Path<String>) -> Reply<SessionView> {
    data(describe(&gateway, find(&gateway, &id).await?).await?)
}

/// Starts the session's idle time again.
#[utoipa::path(
    post,
    path = "/sessions/{id}/keepalive",
    params(("id" = String, Path)),
    responses((status = 200, body = Data<SessionView>), (status = "default", body = Problem)),
)]
pub async fn keepalive(gateway: Gateway, Path(id): Path<String>) -> Reply<SessionView> {
    let session = find_active(&gateway, &id).await?;
    let extended = gateway
        .manager
        .keep_alive(SessionRef::Found(session.into()))
        .await;
    data(describe(&gateway, explain(&gateway, &id, extended).await?).await?)
}

/// Ends the session and cancels its unfinished calls. One that is already closed stays as it is.
#[utoipa::path(
    delete,
    path = "/sessions/{id}",
    operation_id = "end_session",
    params(("id" = String, Path)),
    responses((status = 204), (status = "default", body = Problem)),
)]
pub async fn end(gateway: Gateway, Path(id): Path<String>) -> Result<StatusCode, Problem> {
    let session = find(&gateway, &id).await?;
    gateway
        .manager
        .close_session(SessionRef::Found(session.into()), true)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}
