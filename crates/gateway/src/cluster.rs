//! What the dashboard reads and does. These routes serve it alone, and may change with it.

use std::collections::HashMap;
use std::time::Duration;

use axum::http::StatusCode;
use flame_core::{Application, EndReason, SessionInfo, Suspension, TaskId, TaskInfo};
use flame_wire::native::CacheUsage;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Gateway;
use crate::problem::Problem;
use crate::reply::{Path, Query, Reply, data};

const MAX_SESSIONS: usize = 1000;
const MAX_TASKS: usize = 200;
const SHOWN_CHUNKS: u64 = 512;
const SHOWN_BYTES: usize = 2048;
const CACHE_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Deserialize, Default)]
#[serde(default)]
pub struct Filter {
    closed: bool,
    failed: bool,
    limit: Option<usize>,
    from: TaskId,
    after: u64,
}

/// `None` for a tenant, and when the cache does not answer.
pub async fn cache_usage(gateway: &Gateway) -> Option<CacheUsage> {
    let endpoint =
        gateway.manager.cache_endpoint().filter(|_| gateway.manager.caller().is_administrator())?;
    tokio::time::timeout(CACHE_PATIENCE, gateway.cache.usage(endpoint)).await.ok()?.ok()
}

pub async fn overview(gateway: Gateway) -> Reply<Value> {
    let cache = cache_usage(&gateway).await.map(|CacheUsage { disk_bytes, disk_limit, memory_bytes, memory_limit }| {
        json!({"disk_bytes": disk_bytes, "disk_limit": disk_limit, "memory_bytes": memory_bytes, "memory_limit": memory_limit})
    });
    let (overview, tenant) = (gateway.manager.overview().await?, &*gateway.manager.caller().tenant);
    let sum = |count: fn(&flame_core::TenantUse) -> u64| overview.tenants.iter().map(count).sum::<u64>();
    let counts = overview.totals.counts;
    data(json!({
        "name": gateway.manager.name(),
        "version": flame_wire::VERSION,
        "now": overview.now,
        "tenant": Some(tenant).filter(|name| !name.is_empty()),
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
        "lease": session.spec.idle_timeout_ms.map(|idle| json!({"idle_timeout_ms": idle, "expires_at": session.expires_at})),
        "events": session.events,
    })
}

pub async fn sessions(gateway: Gateway, Query(filter): Query<Filter>) -> Reply<Vec<Value>> {
    let limit = filter.limit.unwrap_or(200).min(MAX_SESSIONS);
    data(match filter.closed {
        true => gateway.manager.closed_sessions(limit).await?.iter().map(describe_session).collect(),
        false => gateway.manager.open_sessions(limit).await?.iter().rev().map(describe_session).collect(),
    })
}

pub async fn session(gateway: Gateway, Path(id): Path<String>) -> Reply<Value> {
    let mut described = describe_session(&gateway.manager.session(id.clone()).await?);
    described["why"] = gateway.manager.why_waiting(id).await?.into();
    data(described)
}

fn describe_task(task: &TaskInfo) -> Value {
    let start_of =
        |bytes: &bytes::Bytes| String::from_utf8_lossy(&bytes[..bytes.len().min(SHOWN_BYTES)]).into_owned();
    let outcome = task.ended.as_ref().map(|(_, outcome)| outcome);
    let error = outcome.and_then(|outcome| outcome.error());
    // flamepy puts its traceback among a failure's details.
    let details = outcome
        .filter(|_| error.is_some())
        .and_then(|it| serde_json::from_slice::<Value>(it.output.as_ref()?).ok());
    let traceback = details.and_then(|details| Some(details["traceback"].as_str()?.to_owned()));
    json!({
        "id": task.id,
        "state": task.state,
        "created": task.created,
        "ended": task.ended.as_ref().map(|(at, _)| at),
        "code": error.as_ref().map(|error| error.code.name()),
        "input": task.input.as_ref().map(start_of),
        "output": outcome.filter(|_| error.is_none()).and_then(|outcome| outcome.output.as_ref()).map(start_of),
        "error": traceback.or(error.map(|error| error.message)),
    })
}

pub async fn tasks(gateway: Gateway, Path(id): Path<String>, Query(filter): Query<Filter>) -> Reply<Value> {
    let limit = filter.limit.unwrap_or(50).clamp(1, MAX_TASKS);
    let (tasks, next) = gateway.manager.task_page(id, filter.from, limit, filter.failed).await?;
    data(json!({"tasks": tasks.iter().map(describe_task).collect::<Vec<_>>(), "next": next}))
}

pub async fn timeline(gateway: Gateway, Path(id): Path<String>) -> Reply<Vec<flame_manager::Span>> {
    data(gateway.manager.timeline(id).await?)
}

pub async fn logs(gateway: Gateway, Path(id): Path<String>, Query(filter): Query<Filter>) -> Reply<Value> {
    let after = gateway.manager.last_logs(&id, SHOWN_CHUNKS).await?.max(filter.after);
    let (chunks, position) = gateway.manager.logs(&id, after).await?;
    let describe = |chunk: flame_core::LogChunk| json!({"instance": chunk.instance.to_string(), "at": chunk.at, "stderr": chunk.stderr, "text": chunk.text});
    data(json!({"chunks": chunks.into_iter().map(describe).collect::<Vec<_>>(), "position": position}))
}

pub async fn cancel(
    gateway: Gateway,
    Path((id, task)): Path<(String, TaskId)>,
) -> Result<StatusCode, Problem> {
    gateway.manager.cancel_task(&id, task).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn close(gateway: Gateway, Path(id): Path<String>) -> Result<StatusCode, Problem> {
    gateway
        .manager
        .call(move |core, caller, now| core.close_session(now, core.session_for(caller, &id)?, true))
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn applications(gateway: Gateway) -> Reply<Vec<Value>> {
    let mut open = HashMap::<String, u64>::new();
    for session in gateway.manager.open_sessions(usize::MAX).await? {
        *open.entry(session.spec.application).or_default() += 1;
    }
    let describe = |Application { name, spec, created, .. }: Application| {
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
    data(
        gateway
            .manager
            .call(|core, caller, _| Ok(core.applications(caller)))
            .await?
            .into_iter()
            .map(describe)
            .collect(),
    )
}
