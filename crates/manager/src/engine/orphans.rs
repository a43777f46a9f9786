//! Deleting the cache's objects whose session or application was removed with nobody left to do it.

use flame_cache_client::CacheClient;
use flame_core::{ErrorCode, Millis};
use tokio::sync::mpsc;

/// Deletions that may wait for a slow cache. Beyond that, its own quota is the limit.
const MAX_WAITING: usize = 10_000;

pub(crate) type Orphans = mpsc::Sender<(String, Millis)>;

pub(crate) fn start_deleting_orphans(cache: CacheClient, cache_endpoint: Option<String>) -> Orphans {
    let (sender, mut prefixes) = mpsc::channel::<(String, Millis)>(MAX_WAITING);
    let Some(endpoint) = cache_endpoint else {
        return sender;
    };
    tokio::spawn(async move {
        while let Some((prefix, min_age)) = prefixes.recv().await {
            match cache.delete_older(&endpoint, &prefix, min_age).await {
                // Such an id cannot be part of an object key, so it has no objects.
                Err(error) if error.code == ErrorCode::InvalidArgument => {}
                Err(error) => tracing::warn!("cannot delete the objects of <{prefix}>: {error}"),
                Ok(()) => {}
            }
        }
    });
    sender
}
