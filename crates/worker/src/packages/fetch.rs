//! Getting a package's archive.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use flame_cache_client::CacheClient;
use sha2::{Digest, Sha256};
use tokio::task::spawn_blocking;

use super::Request;
use crate::peers::Peers;

const HTTP_LIMIT: Duration = Duration::from_secs(300);
const MAX_ARCHIVE: u64 = 8 << 30;

/// Saves the archive, and returns its SHA-256.
pub(super) async fn fetch(peers: &Peers, request: &Request, to: PathBuf) -> Result<String> {
    let url = &request.url;
    let (scheme, rest) = url.split_once("://").context("it is not a URL")?;
    let url = url.to_owned();
    let rest = rest.to_owned();
    match scheme.to_ascii_lowercase().as_str() {
        "file" => spawn_blocking(move || save(File::open(rest)?, &to)).await?,
        "http" | "https" => {
            spawn_blocking(move || save(http_agent().get(url).call()?.into_body().into_reader(), &to)).await?
        }
        "grpc" | "grpcs" | "grpc+tls" => {
            let (node, key) = rest.split_once('/').context("it names no object")?;
            let mut endpoint = format!("{scheme}://{node}");
            // The worker may read any object, so the URL of untrusted code is confined to that code's own.
            if !request.tenant.is_empty() || request.isolation != flame_core::Isolation::None {
                ensure!(!key.starts_with('@'), "it names another tenant's object");
                endpoint = peers.cache_node()?.url("grpc");
            }
            let cache = CacheClient::new(peers.cache_credentials.clone());
            let archive = cache
                .get_base(&endpoint, &flame_core::object_key(&request.tenant, key))
                .await?;
            spawn_blocking(move || save(&archive[..], &to)).await?
        }
        _ => bail!("its scheme must be file, http, https or grpc"),
    }
}

fn http_agent() -> ureq::Agent {
    #[allow(
        deprecated,
        reason = "the alternative, aws-lc, adds minutes to every clean build"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = ureq::tls::TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider)
        .build();
    ureq::Agent::config_builder()
        .timeout_global(Some(HTTP_LIMIT))
        .tls_config(tls)
        .build()
        .into()
}

fn save(mut from: impl Read, to: &Path) -> Result<String> {
    let mut file = File::create(to)?;
    let mut hasher = Sha256::new();
    let mut size = 0;
    let mut chunk = vec![0; 1 << 16];
    while let count @ 1.. = from.read(&mut chunk)? {
        size += count as u64;
        ensure!(size <= MAX_ARCHIVE, "it is larger than the limit of 8 GiB");
        hasher.update(&chunk[..count]);
        file.write_all(&chunk[..count])?;
    }
    Ok(hex::encode(hasher.finalize()))
}
