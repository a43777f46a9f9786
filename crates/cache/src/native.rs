//! `flame.native.v1.Cache`.

use std::sync::Arc;
use std::time::Duration;

use flame_cache_client::{CHUNK, KeyPath, LARGE_VALUE, ObjectKey};
use flame_core::{ErrorCode, Result};
use flame_wire::native::cache_server::Cache as CacheService;
use flame_wire::native::*;
use flame_wire::status::{from_status, to_status};
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tonic::{Request, Response, Status, Streaming};

use crate::Cache;
use crate::file::{Draft, Part};
use crate::store::{Store, key_for_put};

type Replies<T> = Result<Response<BoxStream<'static, Result<T, Status>>>, Status>;

/// Paths are told only to clients that may be able to open them.
fn is_from_this_host<T>(request: &Request<T>) -> bool {
    request
        .remote_addr()
        .zip(request.local_addr())
        .is_some_and(|(remote, local)| remote.ip().is_loopback() || remote.ip() == local.ip())
}

#[tonic::async_trait]
impl CacheService for Cache {
    type PutStream = BoxStream<'static, Result<PutReply, Status>>;
    type GetStream = BoxStream<'static, Result<GetReply, Status>>;

    async fn put(&self, request: Request<Streaming<PutRequest>>) -> Replies<PutReply> {
        let is_local = is_from_this_host(&request);
        let mut requests = request.into_inner();
        let first = requests.message().await?.unwrap_or_default();
        let header =
            first.header.ok_or_else(|| Status::invalid_argument("the first message must have a header"))?;
        let key = if header.patch { ObjectKey::parse(&header.key) } else { key_for_put(&header.key) }
            .map_err(to_status)?;
        let upload = Upload {
            cache: self.clone(),
            key,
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
            return Ok(Response::new(stream::iter([upload.finish(begin).await.map_err(to_status)]).boxed()));
        }
        let draft = self.with_store(begin).await.map_err(to_status)?;
        let offer =
            header.wants_file.then(|| Ok(PutReply { file: is_local.then(|| draft.place()), stored: None }));
        let rest = stream::once(async move { upload.receive(draft, requests).await.map_err(to_status) });
        Ok(Response::new(stream::iter(offer).chain(rest).boxed()))
    }

    async fn get(&self, request: Request<GetRequest>) -> Replies<GetReply> {
        let by_file = request.get_ref().wants_files && is_from_this_host(&request);
        let GetRequest { key, held, .. } = request.into_inner();
        let parts =
            self.changes(ObjectKey::parse(&key).map_err(to_status)?, held).await.map_err(to_status)?;
        Ok(Response::new(
            stream::iter(parts.into_iter().flat_map(move |part| messages(&part, by_file)).map(Ok)).boxed(),
        ))
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Result<Response<Empty>, Status> {
        let path = KeyPath::parse(&request.get_ref().key).map_err(to_status)?;
        let min_age = Duration::from_millis(request.get_ref().min_age_ms);
        self.with_store(move |store| store.delete(&path, min_age)).await.map_err(to_status)?;
        Ok(Response::new(Empty {}))
    }
}

fn messages(part: &Arc<Part>, by_file: bool) -> Vec<GetReply> {
    let file = (by_file && part.data.len() >= LARGE_VALUE).then(|| part.place.clone());
    let chunks = part.data.chunks(CHUNK).filter(|_| file.is_none());
    let mut messages: Vec<_> =
        chunks.map(|chunk| GetReply { header: None, data: part.data.slice_ref(chunk) }).collect();
    messages.resize(messages.len().max(1), GetReply::default());
    let size = part.data.len() as u64;
    messages[0].header =
        Some(PartHeader { version: part.version, patch: part.is_patch, table: part.is_table, size, file });
    messages
}

struct Upload {
    cache: Cache,
    key: ObjectKey,
    size: u64,
    is_patch: bool,
    is_table: bool,
}

impl Upload {
    async fn receive(self, mut draft: Draft, mut requests: Streaming<PutRequest>) -> Result<PutReply> {
        let size = self.size;
        while draft.size() < size
            && let Some(request) = requests.message().await.map_err(from_status)?
        {
            let take = move |_: &_| match request.written {
                Some(crc32) => draft.written_by_client(size, crc32).map(|()| draft),
                None => draft.append(&request.data).map(|()| draft),
            };
            draft = self.cache.with_store(take).await?;
        }
        self.finish(|_| Ok(draft)).await
    }

    async fn finish(self, draft: impl FnOnce(&Store) -> Result<Draft> + Send + 'static) -> Result<PutReply> {
        let Self { cache, key, size, is_patch, is_table } = self;
        let target = key.clone();
        let store = move |store: &Store| match draft(store)? {
            draft if draft.size() != size => Err(ErrorCode::InvalidArgument
                .error(format!("{size} bytes were announced and {} arrived", draft.size()))),
            draft if is_patch => store.patch(&target, draft),
            stream if is_table => {
                let mut draft = store.draft()?;
                draft.set_table(stream.into_table()?)?;
                store.put(&target, draft)
            }
            draft => store.put(&target, draft),
        };
        let version = cache.with_store(store).await?;
        Ok(PutReply {
            file: None,
            stored: Some(Reference { endpoint: cache.endpoint.to_string(), key: key.to_string(), version }),
        })
    }
}
