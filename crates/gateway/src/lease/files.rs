//! Files, kept in the object cache for a week.
//!
//! A file's id is `DAY-HEX`, where DAY counts from 1970. Its description is the JSON object
//! `flame-files.DAY/ID/record`, and its bytes are `flame-files.DAY/ID/data`. Instances read and
//! write the same keys directly. A tenant's are among its own objects, and its URLs start with
//! `/tenants/NAME`.

use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::header::{
    CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use flame_core::{ErrorCode, check_tenant_name, object_key};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use super::Gateway;
use crate::http::problem::{Code, Problem};
use crate::http::reply::{BaseUrl, Data, Path, Reply, data, random_name, read_body, read_json};

/// An upload is kept in memory until it is whole.
pub const UPLOADS_AT_ONCE: usize = 4;
const MAX_UPLOAD: usize = 256 << 20;
const MAX_FILES_PER_REQUEST: usize = 100;
const MAX_NAME: usize = 255;
const FORMAT: u32 = 1;
const DAYS_KEPT: u64 = 7;
/// How far back expiry looks, to catch up after the cluster was down.
const DAYS_SWEPT: u64 = 365;
const IN_URL: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
/// Types that no browser runs. Anything else is served as plain bytes.
const PASSIVE: [&str; 9] = [
    "text/plain",
    "text/csv",
    "application/json",
    "image/png",
    "image/jpeg",
    "image/gif",
    "image/webp",
    "audio/",
    "video/",
];
const BYTES: &str = "application/octet-stream";

#[derive(Deserialize, ToSchema)]
pub struct FilesRequest {
    files: Vec<Description>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[schema(as = NewFile)]
struct Description {
    filename: Option<String>,
    content_type: Option<String>,
    size: Option<u64>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = File)]
pub struct FileView {
    id: String,
    /// Goes in a call's input instead of the file.
    uri: String,
    /// Takes the bytes in one PUT, with no key.
    upload_url: String,
    #[serde(flatten)]
    description: Description,
}

/// The parameters of a URL that is its own credential.
#[derive(Deserialize)]
pub struct Location {
    #[serde(default)]
    tenant: String,
    #[serde(alias = "token")]
    id: String,
}

/// Where the URLs of the caller's files begin.
pub fn base_url(gateway: &Gateway, origin: &str) -> String {
    match &*gateway.manager.caller().tenant {
        "" => origin.into(),
        tenant => format!("{origin}/tenants/{tenant}"),
    }
}

fn today() -> u64 {
    flame_wire::now() / 86_400_000
}

fn no_such_file() -> Problem {
    Code::NotFound.because(format!(
        "there is no such file; files are kept for {DAYS_KEPT} days"
    ))
}

/// The id follows from the upload's token but not the reverse, so a reader cannot write.
fn id_of(token: &str) -> String {
    format!(
        "{}-{}",
        token.split('-').next().unwrap_or_default(),
        hex::encode(&Sha256::digest(token)[..16])
    )
}

fn key(Location { tenant, id }: &Location, part: &str) -> Result<String, Problem> {
    if !tenant.is_empty() {
        check_tenant_name(tenant).map_err(|_| no_such_file())?;
    }
    let is_valid = |(day, name): &(&str, &str)| {
        day.parse::<u32>()
            .is_ok_and(|day| u64::from(day) + DAYS_KEPT >= today())
            && name.len() == 32
            && hex::decode(name).is_ok()
    };
    id.split_once('-')
        .filter(is_valid)
        .map(|(day, _)| object_key(tenant, &format!("flame-files.{day}/{id}/{part}")))
        .ok_or_else(no_such_file)
}

fn cache_endpoint(gateway: &Gateway) -> Result<&str, Problem> {
    gateway
        .manager
        .cache_endpoint()
        .ok_or_else(|| Code::Unavailable.because("files need an object cache, and the cluster has none"))
}

async fn read(gateway: &Gateway, id: &Location, part: &str) -> Result<Option<Bytes>, Problem> {
    match gateway
        .shared
        .cache
        .get_base(cache_endpoint(gateway)?, &key(id, part)?)
        .await
    {
        Err(error) if error.code == ErrorCode::NotFound => Ok(None),
        found => Ok(Some(found?)),
    }
}

async fn write(gateway: &Gateway, id: &Location, part: &str, pieces: Vec<Bytes>) -> Result<(), Problem> {
    gateway
        .shared
        .cache
        .put(cache_endpoint(gateway)?, &key(id, part)?, pieces)
        .await?;
    Ok(())
}

#[derive(Default, Serialize, Deserialize)]
struct Stored<R> {
    format: u32,
    #[serde(flatten)]
    description: R,
}

impl Description {
    fn encode(&self) -> Bytes {
        serde_json::to_vec(&Stored {
            format: FORMAT,
            description: self,
        })
        .unwrap_or_default()
        .into()
    }

    fn decode(json: &[u8]) -> Result<Self, Problem> {
        let Stored { format, description } = serde_json::from_slice(json).unwrap_or_default();
        (format <= FORMAT).then_some(description).ok_or_else(|| {
            Code::Unavailable.because(format!(
                "this file has format {format}, and this Flame reads up to {FORMAT}; upgrade Flame"
            ))
        })
    }

    fn check(&mut self) -> Result<(), Problem> {
        if self.filename.as_deref() == Some("") {
            self.filename = None;
        }
        let name = self.filename.get_or_insert_with(|| "file".into());
        if name.len() > MAX_NAME
            || [".", ".."].contains(&name.as_str())
            || name.contains(|c: char| c == '/' || c == '\\' || c.is_control())
        {
            return Err(Code::Validation.because(format!(
                "a filename has at most {MAX_NAME} bytes, and no slash or control character"
            )));
        }
        if self
            .content_type
            .as_ref()
            .is_some_and(|text| text.len() > MAX_NAME)
        {
            return Err(Code::Validation.because(format!("a content_type has at most {MAX_NAME} bytes")));
        }
        if self.size.is_some_and(|size| size > MAX_UPLOAD as u64) {
            return Err(
                Code::TooLarge.because("a file may hold 256 MiB; put larger ones in the object cache")
            );
        }
        Ok(())
    }

    fn safe_type(&self) -> &str {
        let plain = self
            .content_type
            .as_deref()
            .and_then(|text| text.split(';').next())
            .unwrap_or_default()
            .trim();
        // A `+` would let in the likes of `video/x+xml`, which browsers render.
        let is_token = plain
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"/.-".contains(&byte));
        let is_passive = PASSIVE
            .iter()
            .any(|known| plain == *known || (known.ends_with('/') && plain.starts_with(known)));
        if is_token && is_passive { plain } else { BYTES }
    }
}

/// Makes room for files, each of which is then sent to its `upload_url`.
#[utoipa::path(
    post,
    path = "/files",
    operation_id = "create_files",
    request_body = FilesRequest,
    responses((status = 200, body = Data<Vec<FileView>>), (status = "default", body = Problem)),
)]
pub async fn create(
    gateway: Gateway,
    BaseUrl(origin): BaseUrl,
    headers: HeaderMap,
    body: Body,
) -> Reply<Vec<FileView>> {
    let FilesRequest { mut files } = read_json(&headers, body).await?;
    if files.len() > MAX_FILES_PER_REQUEST {
        return Err(
            Code::Validation.because(format!("one request takes at most {MAX_FILES_PER_REQUEST} files"))
        );
    }
    for file in &mut files {
        file.check()?;
    }
    let mut views = Vec::new();
    let origin = base_url(&gateway, &origin);
    for description in files {
        let token = random_name(&format!("{}-", today()));
        let id = id_of(&token);
        let location = Location {
            tenant: gateway.manager.caller().tenant.to_string(),
            id: id.clone(),
        };
        write(&gateway, &location, "record", vec![description.encode()]).await?;
        let uri = format!(
            "{origin}/files/{id}/{}",
            utf8_percent_encode(description.filename.as_deref().unwrap_or_default(), IN_URL)
        );
        views.push(FileView {
            id,
            uri,
            upload_url: format!("{origin}/uploads/{token}"),
            description,
        });
    }
    data(views)
}

/// Takes a file's bytes, up to 256 MiB. Sending the same bytes again does no harm.
#[utoipa::path(
    put,
    path = "/uploads/{token}",
    params(("token" = String, Path)),
    request_body(content = Vec<u8>, content_type = "application/octet-stream"),
    security(()),
    responses((status = 204), (status = "default", body = Problem)),
)]
pub async fn upload(
    State(gateway): State<Gateway>,
    Path(upload): Path<Location>,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Problem> {
    let id = Location {
        id: id_of(&upload.id),
        ..upload
    };
    read(&gateway, &id, "record").await?.ok_or_else(no_such_file)?;
    let _permit = gateway.shared.uploads.acquire().await;
    let pieces = read_body(&headers, body, MAX_UPLOAD).await?;
    match read(&gateway, &id, "data").await? {
        None => write(&gateway, &id, "data", pieces).await?,
        Some(stored) if pieces.iter().flatten().eq(&stored) => {}
        Some(_) => return Err(Code::Conflict.because("this file already has other contents")),
    }
    Ok(StatusCode::NO_CONTENT)
}

/// A file's bytes, always as an attachment.
#[utoipa::path(
    get,
    path = "/files/{id}/{name}",
    params(("id" = String, Path), ("name" = String, Path)),
    security(()),
    responses(
        (status = 200, body = Vec<u8>, content_type = "application/octet-stream"),
        (status = "default", body = Problem),
    ),
)]
pub async fn download(State(gateway): State<Gateway>, Path(id): Path<Location>) -> Result<Response, Problem> {
    let bytes = read(&gateway, &id, "data").await?.ok_or_else(no_such_file)?;
    let description = Description::decode(&read(&gateway, &id, "record").await?.unwrap_or_default())?;
    let attachment = format!(
        "attachment; filename*=UTF-8''{}",
        utf8_percent_encode(description.filename.as_deref().unwrap_or("file"), IN_URL)
    );
    let headers = [
        (CONTENT_TYPE, description.safe_type()),
        (CONTENT_DISPOSITION, &attachment),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'"),
    ];
    Ok((headers, bytes).into_response())
}

pub async fn expire(gateway: Gateway) {
    let mut next_day = today().saturating_sub(DAYS_SWEPT);
    // A short-lived local cluster must get round to this too, but not while it starts.
    let mut clock = tokio::time::interval_at(
        tokio::time::Instant::now() + Duration::from_secs(300),
        Duration::from_secs(3600),
    );
    while let Ok(endpoint) = cache_endpoint(&gateway) {
        clock.tick().await;
        while next_day + DAYS_KEPT < today() && delete_day(&gateway, endpoint, next_day).await.is_ok() {
            next_day += 1;
        }
    }
}

async fn delete_day(gateway: &Gateway, endpoint: &str, day: u64) -> flame_core::Result<()> {
    let mut tenants = std::collections::BTreeSet::from_iter(gateway.manager.tenants_with_keys().await?);
    tenants.extend(
        gateway
            .manager
            .overview()
            .await?
            .tenants
            .into_iter()
            .map(|tenant| tenant.name.unwrap_or_default()),
    );
    for tenant in tenants {
        gateway
            .shared
            .cache
            .delete(endpoint, &object_key(&tenant, &format!("flame-files.{day}/*")))
            .await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_description_of_format_1_is_read_and_a_newer_one_refused() {
        let stored = br#"{"format":1,"filename":"a.txt","content_type":"text/plain","size":3}"#;
        assert_eq!(
            Description::decode(stored)
                .ok()
                .map(|description| description.encode()),
            Some(stored[..].into())
        );
        assert!(Description::decode(br#"{"format":2}"#).is_err());
    }

    #[test]
    fn a_file_is_out_of_reach_after_its_days_even_if_no_sweep_found_it() {
        let is_served = |age| {
            key(
                &Location {
                    tenant: "a".into(),
                    id: random_name(&format!("{}-", today() - age)),
                },
                "data",
            )
            .is_ok()
        };
        assert!(is_served(DAYS_KEPT - 1) && !is_served(DAYS_KEPT + 1));
    }
}
