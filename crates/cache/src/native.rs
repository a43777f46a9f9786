//! `flame.native.v1.Cache`.

use std::sync::Arc;
use std::time::Duration;

use flame_cache_client::{CHUNK, KeyPath, LARGE_VALUE, ObjectKey};
use flame_core::{ErrorCode, Result};
use flame_wire::native::cache_server::Cache as CacheService;
use flame_wire::native::{
    CacheUsage, DeleteRequest, Empty, GetReply, GetRequest, PartHeader, PutReply, PutRequest, Reference,
};
use flame_wire::status::{from_status, to_status};
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tonic::{Request, Response, Status, Streaming};

use crate::file::{Draft, Part};
use crate::node::{Cache, admitted};
use crate::store::{Store, Write, key_for_put};

type Replies<T> = Result<Response<BoxStream<'static, Result<T, Status>>>, Status>;

/// Paths are told only to the administrator, on this host: an offered file may hold what another deleted.
fn may_use_files<T>(cache: &Cache, request: &Request<T>) -> bool {
    cache.access.is_administrator() && flame_wire::security::Peer::of(request.extensions()).is_on_this_host
}

#[tonic::async_trait]
impl CacheService for Cache {
    type PutStream = BoxStream<'static, Result<PutReply, Status>>;
    type GetStream = BoxStream<'static, Result<GetReply, Status>>;

    async fn put(&self, request: Request<Streaming<PutRequest>>) -> Replies<PutReply> {
        let cache = admitted(&request)?;
        let is_local = may_use_files(&cache, &request);
        let mut requests = request.into_inner();
        let first = requests.message().await?.unwrap_or_default();
        let header = first
            .header
            .ok_or_else(|| Status::invalid_argument("the first message must have a header"))?;
        let key = if header.patch {
            ObjectKey::parse(&header.key)
        } else {
            key_for_put(&header.key)
        }
        .map_err(to_status)?;
        if header.table {
            crate::tables::check_size(header.size).map_err(to_status)?;
        }
        let upload = Upload {
            cache,
            key,
            is_local,
            size: header.size,
            is_patch: header.patch,
            is_table: header.table,
        };

        let size = header.size;
        let begin = move |store: &Store| {
            let mut draft = store.draft_for(size)?;
            draft.append(&first.data).map(|()| draft)
        };
        if !header.wants_file && size < LARGE_VALUE as u64 {
            // One trip to a blocking thread for the whole of a small value.
            return Ok(Response::new(
                stream::iter([upload.finish(begin).await.map_err(to_status)]).boxed(),
            ));
        }
        let draft = self.with_store(begin).await.map_err(to_status)?;
        let offer = header.wants_file.then(|| {
            Ok(PutReply {
                file: is_local.then(|| draft.location()),
                stored: None,
            })
        });
        let rest = stream::once(async move { upload.receive(draft, requests).await.map_err(to_status) });
        Ok(Response::new(stream::iter(offer).chain(rest).boxed()))
    }

    async fn get(&self, request: Request<GetRequest>) -> Replies<GetReply> {
        let cache = admitted(&request)?;
        let by_file = request.get_ref().wants_files && may_use_files(&cache, &request);
        let GetRequest {
            key, known_version, ..
        } = request.into_inner();
        let parts = cache
            .changes(&ObjectKey::parse(&key).map_err(to_status)?, known_version)
            .await
            .map_err(to_status)?;
        Ok(Response::new(
            stream::iter(
                parts
                    .into_iter()
                    .flat_map(move |part| messages(&part, by_file))
                    .map(Ok),
            )
            .boxed(),
        ))
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Result<Response<Empty>, Status> {
        let path = KeyPath::parse(&request.get_ref().key).map_err(to_status)?;
        let min_age = Duration::from_millis(request.get_ref().min_age_ms);
        admitted(&request)?
            .remove(&path, min_age)
            .await
            .map_err(to_status)?;
        Ok(Response::new(Empty {}))
    }

    async fn usage(&self, request: Request<Empty>) -> Result<Response<CacheUsage>, Status> {
        if !admitted(&request)?.access.is_administrator() {
            return Err(to_status(
                ErrorCode::PermissionDenied.error("only the administrator may do this"),
            ));
        }
        Ok(Response::new(self.store.usage()))
    }
}

fn messages(part: &Arc<Part>, by_file: bool) -> Vec<GetReply> {
    let file = (by_file && part.data.len() >= LARGE_VALUE).then(|| part.location.clone());
    let sent: &[u8] = if file.is_some() { &[] } else { &part.data };
    let chunks = sent.chunks(CHUNK);
    let mut messages: Vec<_> = chunks
        .map(|chunk| GetReply {
            header: None,
            data: part.data.slice_ref(chunk),
        })
        .collect();
    messages.resize(messages.len().max(1), GetReply::default());
    let size = part.data.len() as u64;
    messages[0].header = Some(PartHeader {
        version: part.version,
        patch: part.is_patch,
        table: part.is_table,
        size,
        file,
    });
    messages
}

struct Upload {
    cache: Cache,
    key: ObjectKey,
    size: u64,
    is_patch: bool,
    is_table: bool,
    is_local: bool,
}

impl Upload {
    async fn receive(self, mut draft: Draft, mut requests: Streaming<PutRequest>) -> Result<PutReply> {
        let size = self.size;
        let is_local = self.is_local;
        while draft.size() < size
            && let Some(request) = requests.message().await.map_err(from_status)?
        {
            let take = move |_: &_| match request.written {
                Some(crc32) if is_local => draft.written_by_client(size, crc32).map(|()| draft),
                _ => draft.append(&request.data).map(|()| draft),
            };
            draft = self.cache.with_store(take).await?;
        }
        self.finish(|_| Ok(draft)).await
    }

    async fn finish(self, draft: impl FnOnce(&Store) -> Result<Draft> + Send + 'static) -> Result<PutReply> {
        let Self {
            cache,
            key,
            size,
            is_patch,
            is_table,
            ..
        } = self;
        let checked = move |store: &Store| match draft(store)? {
            draft if draft.size() != size => Err(ErrorCode::InvalidArgument.error(format!(
                "{size} bytes were announced and {} arrived",
                draft.size()
            ))),
            stream if is_table && !is_patch => {
                let mut draft = store.draft()?;
                draft.set_table(stream.into_table()?).map(|()| draft)
            }
            draft => Ok(draft),
        };
        let flame_cache_client::ObjectRef {
            endpoint,
            key,
            version,
        } = cache
            .write(
                &key,
                if is_patch { Write::Patch } else { Write::Replace },
                checked,
            )
            .await?;
        Ok(PutReply {
            file: None,
            stored: Some(Reference {
                endpoint,
                key,
                version,
            }),
        })
    }
}
