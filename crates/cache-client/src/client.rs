//! Putting and getting over the cache's native API.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use flame_config::home::file_error;
use flame_core::{Error, ErrorCode, Result};
use flame_wire::endpoint::{Address, CACHE_PORT, Channel};
use flame_wire::lock;
use flame_wire::native::cache_client::CacheClient as Rpc;
use flame_wire::native::{CacheUsage, DeleteRequest, Empty, FileLocation, GetRequest, PutHeader, PutRequest};
use flame_wire::security::{Credentials, Role};
use flame_wire::status::from_status;
use futures_util::{StreamExt, stream};

use crate::reference::ObjectRef;

/// Values go over a socket in pieces of this size.
pub const CHUNK: usize = 1 << 20;

/// On one host, a value this large is handed over as a file.
pub const LARGE_VALUE: usize = 256 << 10;

/// How long calls wait for a cache that has worked before, so that its restart goes unnoticed.
const RESTART_PATIENCE: Duration = Duration::from_secs(30);
const FIRST_PATIENCE: Duration = Duration::from_secs(2);

/// An object's base value or one of its patches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub version: u64,
    pub is_patch: bool,
    /// The data is a whole Arrow IPC file.
    pub is_table: bool,
    /// On the cache's own host, a large value is mapped from its file and never copied.
    pub data: Bytes,
}

type LocatedPart = (Part, Option<FileLocation>);

/// Cheap to clone. Each call names the cache node to use.
#[derive(Clone, Debug)]
pub struct CacheClient {
    credentials: Arc<Credentials>,
    /// Each node's channel, and whether it has ever answered.
    nodes: Arc<Mutex<HashMap<String, (Channel, bool)>>>,
}

impl CacheClient {
    pub fn new(credentials: Credentials) -> Self {
        Self {
            credentials: Arc::new(credentials),
            nodes: Arc::default(),
        }
    }

    pub async fn usage(&self, endpoint: &str) -> Result<CacheUsage> {
        let ask = |mut rpc: Rpc<Channel>| async move { rpc.usage(Empty {}).await.map_err(failure) };
        self.with_node(endpoint, false, ask)
            .await
            .map(tonic::Response::into_inner)
    }

    /// Stores the pieces, joined, under `app/session/object`, or under `app/session` with a new id.
    pub async fn put(&self, endpoint: &str, key: &str, pieces: Vec<Bytes>) -> Result<ObjectRef> {
        self.with_node(endpoint, true, |rpc| write(rpc, header(key), &pieces))
            .await
    }

    /// Adds a patch. If the connection breaks half-way it is not sent again, since it may have arrived.
    pub async fn patch(&self, endpoint: &str, key: &str, pieces: Vec<Bytes>) -> Result<ObjectRef> {
        self.with_node(endpoint, false, |rpc| {
            write(
                rpc,
                PutHeader {
                    patch: true,
                    ..header(key)
                },
                &pieces,
            )
        })
        .await
    }

    /// Like [`CacheClient::put`], for an Arrow IPC stream that Flight clients are to read as a table.
    pub async fn put_table(&self, endpoint: &str, key: &str, pieces: Vec<Bytes>) -> Result<ObjectRef> {
        self.with_node(endpoint, true, |rpc| {
            write(
                rpc,
                PutHeader {
                    table: true,
                    ..header(key)
                },
                &pieces,
            )
        })
        .await
    }

    pub async fn put_file(&self, endpoint: &str, key: &str, path: &Path) -> Result<ObjectRef> {
        let file = File::open(path).map_err(file_error("read", path))?;
        // SAFETY: the caller does not shorten a file that it is uploading.
        let mapped = unsafe { memmap2::Mmap::map(&file) }.map_err(file_error("read", path))?;
        self.put(endpoint, key, vec![Bytes::from_owner(mapped)]).await
    }

    /// What a client that has version `known_version` (0 for none) lacks: nothing, only patches, or the
    /// base and every patch.
    pub async fn get(&self, endpoint: &str, key: &str, known_version: u64) -> Result<Vec<Part>> {
        let parts = self.get_with_locations(endpoint, key, known_version).await?;
        Ok(parts.into_iter().map(|(part, _)| part).collect())
    }

    /// Like [`CacheClient::get`], with the file that each mapped part lies in.
    pub async fn get_with_locations(
        &self,
        endpoint: &str,
        key: &str,
        known_version: u64,
    ) -> Result<Vec<LocatedPart>> {
        self.with_node(endpoint, true, |rpc| async move {
            match read(rpc.clone(), key, known_version, true).await? {
                Some(parts) => Ok(parts),
                None => read(rpc, key, known_version, false).await?.ok_or_else(cut_short),
            }
        })
        .await
    }

    /// The object's base value.
    pub async fn get_base(&self, endpoint: &str, key: &str) -> Result<Bytes> {
        Ok(self
            .get(endpoint, key, 0)
            .await?
            .into_iter()
            .next()
            .ok_or_else(cut_short::<Error>)?
            .data)
    }

    /// Takes a key, `app/session` or `app/*`. Matching nothing is no error.
    pub async fn delete(&self, endpoint: &str, key: &str) -> Result<()> {
        self.delete_older(endpoint, key, 0).await
    }

    pub async fn delete_older(&self, endpoint: &str, key: &str, min_age_ms: u64) -> Result<()> {
        let delete = |mut rpc: Rpc<Channel>| async move {
            rpc.delete(DeleteRequest {
                key: key.into(),
                min_age_ms,
            })
            .await
            .map_err(failure)
        };
        self.with_node(endpoint, true, delete).await.map(drop)
    }

    async fn with_node<T, F>(
        &self,
        endpoint: &str,
        repeatable: bool,
        call: impl Fn(Rpc<Channel>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let nodes = || lock(&self.nodes);
        let known = nodes().get(endpoint).cloned();
        let (channel, has_answered) = known.map_or_else(
            || {
                Address::parse(endpoint, CACHE_PORT)?
                    .channel(&self.credentials, Role::Cache)
                    .map(|it| (it, false))
            },
            Ok,
        )?;
        let give_up = Instant::now()
            + if has_answered {
                RESTART_PATIENCE
            } else {
                FIRST_PATIENCE
            };
        loop {
            match call(Rpc::new(channel.clone())).await {
                Err(Failure { error, never_sent }) if error.code == ErrorCode::Unavailable => {
                    if !(repeatable || never_sent) || Instant::now() > give_up {
                        return Err(error
                            .code
                            .error(format!("cannot reach the object cache at {endpoint}: {error}")));
                    }
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                answer => {
                    if !has_answered {
                        nodes().insert(endpoint.into(), (channel, true));
                    }
                    return answer.map_err(|failure| failure.error);
                }
            }
        }
    }
}

struct Failure {
    error: Error,
    never_sent: bool,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            error,
            never_sent: false,
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}

fn failure(status: tonic::Status) -> Failure {
    Failure {
        never_sent: flame_wire::status::was_never_sent(&status),
        error: from_status(status),
    }
}

fn cut_short<E: From<Error>>() -> E {
    ErrorCode::Unavailable
        .error("the cache's reply was cut short")
        .into()
}

fn header(key: &str) -> PutHeader {
    PutHeader {
        key: key.into(),
        ..Default::default()
    }
}

async fn write(mut rpc: Rpc<Channel>, header: PutHeader, pieces: &[Bytes]) -> Result<ObjectRef, Failure> {
    let size: usize = pieces.iter().map(Bytes::len).sum();
    let wants_file = size >= LARGE_VALUE;
    let header = Some(PutHeader {
        size: size as u64,
        wants_file,
        ..header
    });
    let first = PutRequest {
        header,
        data: if wants_file {
            Bytes::new()
        } else {
            pieces.concat().into()
        },
        written: None,
    };
    let (send_rest, rest) = tokio::sync::oneshot::channel::<Vec<PutRequest>>();
    let mut send_rest = wants_file.then_some(send_rest);
    let requests = stream::iter([first])
        .chain(stream::once(rest).flat_map(|rest| stream::iter(rest.unwrap_or_default())));
    let mut replies = rpc.put(requests).await.map_err(failure)?.into_inner();
    while let Some(reply) = replies.message().await.map_err(failure)? {
        if let Some(stored) = reply.stored {
            // Reading to the end saves the stream a reset.
            let _ = replies.message().await;
            return Ok(ObjectRef {
                endpoint: stored.endpoint,
                key: stored.key,
                version: stored.version,
            });
        }
        // The file's name is random, so opening it proves that we share the cache's disk.
        let offered = reply.file.and_then(|location| {
            Some((
                File::options().read(true).write(true).open(&location.path).ok()?,
                location,
            ))
        });
        let rest = match offered {
            Some((file, location)) => {
                vec![PutRequest {
                    written: Some(fill(file, location, pieces).await?),
                    ..Default::default()
                }]
            }
            None => {
                let chunks = pieces
                    .iter()
                    .flat_map(|piece| piece.chunks(CHUNK).map(|chunk| piece.slice_ref(chunk)));
                chunks
                    .map(|data| PutRequest {
                        data,
                        ..Default::default()
                    })
                    .collect()
            }
        };
        send_rest.take().map(|sender| sender.send(rest));
    }
    Err(cut_short())
}

async fn fill(file: File, location: FileLocation, pieces: &[Bytes]) -> Result<u32> {
    let pieces = pieces.to_vec();
    let write = move || {
        crate::fill::fill(&file, location.offset, &pieces)
            .map_err(file_error("write", Path::new(&location.path)))
    };
    tokio::task::spawn_blocking(write)
        .await
        .map_err(|error| ErrorCode::Internal.error(error.to_string()))?
}

/// `None` if a file was offered that this process cannot map.
async fn read(
    mut rpc: Rpc<Channel>,
    key: &str,
    known_version: u64,
    wants_files: bool,
) -> Result<Option<Vec<LocatedPart>>, Failure> {
    let mut replies = rpc
        .get(GetRequest {
            key: key.into(),
            known_version,
            wants_files,
        })
        .await
        .map_err(failure)?
        .into_inner();
    let mut parts = Vec::new();
    while let Some(reply) = replies.message().await.map_err(failure)? {
        let header = reply.header.ok_or_else(cut_short::<Failure>)?;
        let size = header.size as usize;
        let data = match &header.file {
            Some(location) => match map(location, size) {
                Some(data) => data,
                None => return Ok(None),
            },
            None if reply.data.len() == size => reply.data,
            None => {
                let mut whole = Vec::new();
                whole.try_reserve_exact(size).map_err(|_| {
                    ErrorCode::TooLarge.error(format!("no memory for an object of {size} bytes"))
                })?;
                whole.extend_from_slice(&reply.data);
                while whole.len() < size {
                    whole.extend_from_slice(
                        &replies
                            .message()
                            .await
                            .map_err(failure)?
                            .ok_or_else(cut_short::<Failure>)?
                            .data,
                    );
                }
                whole.into()
            }
        };
        let part = Part {
            version: header.version,
            is_patch: header.patch,
            is_table: header.table,
            data,
        };
        parts.push((part, header.file));
    }
    Ok(Some(parts))
}

/// The file that holds a value of this size, unless it has been replaced or cannot be read from here.
pub fn open_location(location: &FileLocation, size: usize) -> Option<File> {
    let file = File::open(&location.path).ok()?;
    let found = file.metadata().ok()?;
    let is_same = found.ino() == location.inode
        && found.mtime() * 1_000_000_000 + found.mtime_nsec() == location.modified_nanos
        && found.len() >= location.offset.checked_add(size as u64)?;
    is_same.then_some(file)
}

fn map(location: &FileLocation, size: usize) -> Option<Bytes> {
    let file = open_location(location, size)?;
    // SAFETY: the cache never changes a published file; it replaces it, which leaves this mapping whole.
    unsafe {
        memmap2::MmapOptions::new()
            .offset(location.offset)
            .len(size)
            .map(&file)
    }
    .ok()
    .map(Bytes::from_owner)
}
