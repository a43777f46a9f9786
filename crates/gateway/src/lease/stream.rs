//! Following a task as lines of JSON or as server-sent events.

use std::time::Duration;

use axum::body::Body;
use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE, HeaderName, USER_AGENT};
use axum::response::{IntoResponse, Response};
use futures_util::{TryStreamExt, future, stream};

use super::Gateway;
use super::tasks::{Followed, TaskView};
use crate::http::problem::Problem;
use crate::http::reply::Path;

/// The published Python client drops a stream that has been quiet for 30 s.
const REPEAT_AFTER: Duration = Duration::from_secs(10);
/// Its async form fails on a long line. When one is left out, it fetches the task itself.
const LONGEST_LINE_FOR_PYTHON: usize = 128 << 10;
const EVENTS: &str = "text/event-stream";

/// The whole task now, and again at each change or yield until it ends.
#[utoipa::path(
    get,
    path = "/tasks/{id}/stream",
    params(("id" = String, Path)),
    responses(
        (status = 200, content((TaskView = "application/x-ndjson"), (TaskView = "text/event-stream"))),
        (status = "default", body = Problem),
    ),
)]
pub async fn stream(
    gateway: Gateway,
    Path(id): Path<String>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let header = |name| {
        headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
    };
    let as_events = header(ACCEPT).contains(EVENTS) && !header(ACCEPT).contains("ndjson");
    let longest = if header(USER_AGENT).starts_with("inference-sdk-py/") {
        LONGEST_LINE_FOR_PYTHON
    } else {
        usize::MAX
    };

    let states = stream::try_unfold(
        (Followed::find(&gateway, &id).await?, true),
        async |(mut task, is_first)| {
            let goes_on = is_first
                || tokio::time::timeout(REPEAT_AFTER, task.watch.changed())
                    .await
                    .unwrap_or(Ok(true))?;
            flame_core::Result::<_>::Ok(goes_on.then(|| {
                (
                    serde_json::to_string(&task.describe()).unwrap_or_default(),
                    (task, false),
                )
            }))
        },
    );
    let lines = states.try_filter(move |json| future::ready(json.len() <= longest));
    let body = Body::from_stream(lines.map_ok(move |json| {
        if as_events {
            format!("data: {json}\n\n")
        } else {
            json + "\n"
        }
    }));
    let content_type = if as_events { EVENTS } else { "application/x-ndjson" };
    let unbuffered = (HeaderName::from_static("x-accel-buffering"), "no");
    Ok((
        [
            (CONTENT_TYPE, content_type),
            (CACHE_CONTROL, "no-store"),
            unbuffered,
        ],
        body,
    )
        .into_response())
}
