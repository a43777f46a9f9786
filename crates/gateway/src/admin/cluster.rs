//! What the dashboard reads and does. These routes serve it alone, and may change with it.

use std::collections::HashMap;

use axum::http::StatusCode;
use flame_core::{Application, EndReason, Lifetime, LogChunk, SessionInfo, Suspension, TaskId, TaskInfo};

use flame_manager::SessionRef;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Admin;
use crate::http::problem::Problem;
use crate::http::reply::{Path, Query, Reply, data};

const MAX_SESSIONS: usize = 1000;
const MAX_TASKS: usize = 200;
const SHOWN_CHUNKS: u64 = 512;
const SHOWN_BYTES: usize = 2048;

#[derive(Deserialize, Default)]
#[serde(default)]
pub struct Filter {
    closed: bool,
    failed: bool,
    limit: Option<usize>,
    from: TaskId,
    after: u64,
}

pub async fn overview(admin: Admin) -> Reply<Value> {
    let cache = admin.cache_usage().await.map(|usage| {
        json!({
            "disk_bytes": usage.disk_bytes,
            "disk_limit": usage.disk_limit,
            "memory_bytes": usage.memory_bytes,
            "memory_limit": usage.memory_limit,
        })
    });
    let overview = admin.manager.overview().await?;
    let tenant = &*admin.manager.caller().tenant;
    let sum = |count: fn(&flame_core::TenantUse) -> u64| overview.tenants.iter().map(count).sum::<u64>();
    let counts = overview.totals.counts;
    data(json!({
        "name": admin.manager.name(),
        "version": flame_wire::VERSION,
        "now": overview.now,
        "tenant": (!tenant.is_empty()).then_some(tenant),
        "open_sessions": sum(|tenant| tenant.open_sessions),
        "pending": sum(|tenant| tenant.pending),
        "running": sum(|tenant| tenant.running),
        "totals": {
            "submitted": overview.totals.submitted,
            "succeeded": counts.succeeded,
            "failed": counts.failed,
            "cancelled": counts.cancelled,
        },
        "history": overview.history,
        "nodes": overview.nodes,
        "tenants": overview.tenants,
        "cache": cache,
    }))
}

fn describe_session(session: &SessionInfo) -> Value {
    let (state, end_reason) = match (&session.ended, session.suspension) {
        (Some((_, EndReason::Closed)), _) => ("closed", None),
        (Some((_, EndReason::Expired)), _) => ("expired", None),
        (Some((_, EndReason::Lost(cause))), _) => ("lost", Some(cause)),
        (None, Some(Suspension::Suspending)) => ("suspending", None),
        (None, Some(Suspension::Suspended)) => ("suspended", None),
        (None, None) => ("open", None),
    };
    let lease = match session.spec.lifetime() {
        Lifetime::UntilClosed => None,
        Lifetime::Lease { idle_timeout } => {
            Some(json!({"idle_timeout_ms": idle_timeout, "expires_at": session.expires_at}))
        }
    };
    json!({
        "id": session.id,
        "application": session.spec.application,
        "state": state,
        "end_reason": end_reason,
        "created": session.created,
        "ended": session.ended.as_ref().map(|(at, _)| at),
        "counts": session.counts,
        "priority": session.spec.priority,
        "slot": session.slot,
        "isolation": session.spec.isolation,
        "lease": lease,
        "events": session.events,
    })
}

pub async fn sessions(admin: Admin, Query(filter): Query<Filter>) -> Reply<Vec<Value>> {
    let limit = filter.limit.unwrap_or(200).min(MAX_SESSIONS);
    if filter.closed {
        let sessions = admin.manager.closed_sessions(limit).await?;
        data(sessions.iter().map(describe_session).collect())
    } else {
        let sessions = admin.manager.open_sessions(limit).await?;
        data(sessions.iter().rev().map(describe_session).collect())
    }
}

pub async fn session(admin: Admin, Path(id): Path<String>) -> Reply<Value> {
    let mut described = describe_session(&admin.manager.session(id.clone()).await?);
    described["why"] = admin.manager.why_waiting(id).await?.into();
    data(described)
}

/// flamepy puts its traceback among a failure's details.
fn traceback_in(details: &[u8]) -> Option<String> {
    let details: Value = serde_json::from_slice(details).ok()?;
    Some(details["traceback"].as_str()?.to_owned())
}

fn describe_task(task: &TaskInfo) -> Value {
    let start_of =
        |bytes: &bytes::Bytes| String::from_utf8_lossy(&bytes[..bytes.len().min(SHOWN_BYTES)]).into_owned();
    let outcome = task.ended.as_ref().map(|(_, outcome)| outcome);
    let error = outcome.and_then(|outcome| outcome.error());
    let payload = outcome.and_then(|outcome| outcome.output.as_ref());
    let (output, traceback) = match error {
        None => (payload.map(start_of), None),
        Some(_) => (None, payload.and_then(|details| traceback_in(details))),
    };
    json!({
        "id": task.id,
        "state": task.state,
        "created": task.created,
        "ended": task.ended.as_ref().map(|(at, _)| at),
        "code": error.as_ref().map(|error| error.code.name()),
        "input": task.input.as_ref().map(start_of),
        "output": output,
        "error": traceback.or(error.map(|error| error.message)),
    })
}

pub async fn tasks(admin: Admin, Path(id): Path<String>, Query(filter): Query<Filter>) -> Reply<Value> {
    let limit = filter.limit.unwrap_or(50).clamp(1, MAX_TASKS);
    let (tasks, next) = admin
        .manager
        .task_page(id, filter.from, limit, filter.failed)
        .await?;
    data(json!({"tasks": tasks.iter().map(describe_task).collect::<Vec<_>>(), "next": next}))
}

pub async fn timeline(admin: Admin, Path(id): Path<String>) -> Reply<Vec<flame_manager::Span>> {
    data(admin.manager.timeline(id).await?)
}

pub async fn logs(admin: Admin, Path(id): Path<String>, Query(filter): Query<Filter>) -> Reply<Value> {
    let after = admin
        .manager
        .last_logs(&id, SHOWN_CHUNKS)
        .await?
        .max(filter.after);
    let (chunks, position) = admin.manager.logs(&id, after).await?;
    let describe = |chunk: LogChunk| {
        json!({
            "instance": chunk.instance.to_string(),
            "at": chunk.at,
            "stderr": chunk.stderr,
            "text": chunk.text,
        })
    };
    data(json!({"chunks": chunks.into_iter().map(describe).collect::<Vec<_>>(), "position": position}))
}

pub async fn cancel(admin: Admin, Path((id, task)): Path<(String, TaskId)>) -> Result<StatusCode, Problem> {
    admin.manager.cancel_task(&id, task).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn close(admin: Admin, Path(id): Path<String>) -> Result<StatusCode, Problem> {
    admin.manager.close_session(SessionRef::Id(id), true).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn applications(admin: Admin) -> Reply<Vec<Value>> {
    let mut open = HashMap::<String, u64>::new();
    for session in admin.manager.open_sessions(usize::MAX).await? {
        *open.entry(session.spec.application).or_default() += 1;
    }
    let describe = |Application {
                        name, spec, created, ..
                    }: Application| {
        json!({
            "open_sessions": open.get(&name).unwrap_or(&0),
            "name": name,
            "description": spec.description,
            "shim": spec.shim,
            "isolation": spec.isolation,
            "labels": spec.labels,
            "command": spec.command,
            "created": created,
        })
    };
    let applications = admin.manager.applications().await?;
    data(applications.into_iter().map(describe).collect())
}
