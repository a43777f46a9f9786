//! What requests and replies have in common.

use std::time::Duration;

use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::http::HeaderMap;
use axum::http::header::{CONTENT_LENGTH, HOST};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use bytes::Bytes;
use flame_core::{Millis, format_size};
use futures_util::StreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use crate::http::problem::{Code, Problem};

const MAX_JSON: usize = 8 << 20;
/// A body that stops arriving for this long is given up on.
const BODY_SILENCE: Duration = Duration::from_secs(60);

#[derive(Serialize, ToSchema)]
pub struct Data<T> {
    data: T,
}

pub type Reply<T> = Result<axum::Json<Data<T>>, Problem>;

pub fn data<T>(data: T) -> Reply<T> {
    Ok(axum::Json(Data { data }))
}

/// RFC 3339 in UTC, with milliseconds.
pub fn time(at: Millis) -> String {
    format!(
        "{:.3}",
        jiff::Timestamp::from_millisecond(at.cast_signed()).unwrap_or(jiff::Timestamp::MAX)
    )
}

/// JSON text exactly as it was written, numbers included, but on one line. `None` if it is not JSON.
pub fn one_line(json: &[u8]) -> Option<Box<RawValue>> {
    let valid: &RawValue = serde_json::from_slice(json).ok()?;
    // Inside a string, a line break is always escaped.
    RawValue::from_string(valid.get().replace(['\n', '\r'], "")).ok()
}

pub async fn read_body(headers: &HeaderMap, body: Body, limit: usize) -> Result<Vec<Bytes>, Problem> {
    let too_large = || {
        Code::TooLarge.because(format!(
            "the body is over the limit of {}",
            format_size(limit as u64)
        ))
    };
    if headers
        .get(CONTENT_LENGTH)
        .and_then(|it| it.to_str().ok()?.parse::<u64>().ok())
        .is_some_and(|size| size > limit as u64)
    {
        return Err(too_large());
    }
    let mut chunks = Vec::new();
    let mut stream = body.into_data_stream();
    let mut size = 0;
    let cut_short =
        |why: &dyn std::fmt::Display| Code::InvalidRequest.because(format!("the body was cut short: {why}"));
    while let Some(chunk) = tokio::time::timeout(BODY_SILENCE, stream.next())
        .await
        .map_err(|why| cut_short(&why))?
    {
        let chunk = chunk.map_err(|why| cut_short(&why))?;
        size += chunk.len();
        if size > limit {
            return Err(too_large());
        }
        chunks.push(chunk);
    }
    Ok(chunks)
}

/// Whatever the content type says. Nesting is limited to 127 levels.
pub async fn read_json<T: DeserializeOwned>(headers: &HeaderMap, body: Body) -> Result<T, Problem> {
    let bytes = read_body(headers, body, MAX_JSON).await?.concat();
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    let malformed =
        |error| Code::InvalidRequest.because(format!("the body is not the JSON expected: {error}"));
    // Raw fields skip the parser's own depth check, so the whole is read once with it.
    if !serde_json::from_slice::<serde_json::Value>(text)
        .map_err(malformed)?
        .is_object()
    {
        return Err(Code::InvalidRequest.because("the body must be a JSON object"));
    }
    serde_json::from_slice(text).map_err(malformed)
}

/// The path's parameters, refused in our own error format.
pub struct Path<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0))
            .map_err(|error| Code::InvalidRequest.because(error.body_text()))
    }
}

/// The query's parameters, likewise.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|query| Self(query.0))
            .map_err(|error| Code::InvalidRequest.because(error.body_text()))
    }
}

/// The scheme, host and port that the client called.
pub struct BaseUrl(pub String);

impl<S: Sync> FromRequestParts<S> for BaseUrl {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let host = parts
            .headers
            .get(HOST)
            .and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let host = host
            .or(parts.uri.authority().cloned())
            .ok_or_else(|| Code::InvalidRequest.because("the Host header is missing or invalid"))?;
        let is_secure = flame_wire::security::Peer::of(&parts.extensions).is_encrypted
            || parts
                .headers
                .get("x-forwarded-proto")
                .is_some_and(|scheme| scheme == "https");
        Ok(Self(format!("http{}://{host}", if is_secure { "s" } else { "" })))
    }
}

pub fn random_name(prefix: &str) -> String {
    format!("{prefix}{}", uuid::Uuid::new_v4().simple())
}
