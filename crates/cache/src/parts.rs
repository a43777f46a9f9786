//! `flame.v1.ObjectCacheService`, the 0.7 dialect. Its parts are an object's base and patches.

use std::sync::Arc;
use std::time::Duration;

use flame_cache_client::{CHUNK, KeyPath, ObjectKey};
use flame_core::{ErrorCode, Result};
use flame_wire::status::{from_status, to_status};
use flame_wire::v1::cache_get_response::Payload as Sent;
use flame_wire::v1::cache_write_request::Payload as Written;
use flame_wire::v1::object_cache_service_server::ObjectCacheService;
use flame_wire::v1::{
    CacheGetChunk, CacheGetHeader, CacheGetRequest, CacheGetResponse, CacheKey, CacheObjectMetadata,
    CacheWriteRequest, EmptyRequest,
};
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tonic::{Request, Response, Status, Streaming};

use crate::file::Part;
use crate::node::{Cache, admitted};
use crate::store::{Write, key_for_put};

type Reply<T> = Result<Response<T>, Status>;

/// What an object that came by another protocol is labelled.
const RAW: &str = "raw";
const MAX_LABEL: usize = 256;

fn reply<T>(result: Result<T>) -> Reply<T> {
    result.map(Response::new).map_err(to_status)
}

fn data_type(parts: &[Arc<Part>]) -> String {
    parts
        .first()
        .and_then(|base| base.label.clone())
        .unwrap_or_else(|| RAW.into())
}

impl Cache {
    /// The object as it was at the store's version `until`, since others may have patched it meanwhile.
    async fn metadata(&self, key: &ObjectKey, until: u64) -> Result<CacheObjectMetadata> {
        let mut parts = self.changes(key, 0).await?;
        parts.retain(|part| part.version <= until);
        Ok(CacheObjectMetadata {
            endpoint: self.endpoint.to_string(),
            key: key.to_string(),
            version: parts.len() as u64,
            size: parts.iter().map(|part| part.data.len() as u64).sum(),
            creation_time: parts
                .first()
                .map_or(0, |base| base.location.modified_nanos / 1_000_000),
            data_type: data_type(&parts),
        })
    }

    async fn write_part(
        &self,
        mut messages: Streaming<CacheWriteRequest>,
        how: Write,
    ) -> Result<CacheObjectMetadata> {
        let malformed = || {
            ErrorCode::InvalidArgument.error(format!(
                "a write is one header, with a data_type of at most {MAX_LABEL} bytes, and then data"
            ))
        };
        let header = match messages
            .message()
            .await
            .map_err(from_status)?
            .and_then(|first| first.payload)
        {
            Some(Written::Header(header)) if header.data_type.len() <= MAX_LABEL => header,
            _ => return Err(malformed()),
        };
        let key = if how == Write::Patch {
            ObjectKey::parse(&header.key)
        } else {
            key_for_put(&header.key)
        }?;
        let mut draft = self.with_store(|store| store.draft()).await?;
        draft.label = Some(header.data_type);
        while let Some(message) = messages.message().await.map_err(from_status)? {
            let Some(Written::Data(data)) = message.payload else {
                return Err(malformed());
            };
            draft = self
                .with_store(move |_| draft.append(&data).map(|()| draft))
                .await?;
        }
        let written = self.write(&key, how, |_| Ok(draft)).await?;
        self.metadata(&key, written.version).await
    }

    async fn read_parts(&self, CacheGetRequest { key, version }: CacheGetRequest) -> Result<Vec<Sent>> {
        let parts = self.changes(&ObjectKey::parse(&key)?, 0).await?;
        let latest = parts.len() as u64;
        if version > latest {
            return Err(ErrorCode::InvalidArgument.error(format!(
                "object <{key}> has {latest} parts, so there is no version {version}"
            )));
        }
        let mut messages = vec![Sent::Header(CacheGetHeader {
            version: latest,
            data_type: data_type(&parts),
        })];
        for (version, part) in (1..).zip(&parts).skip(version as usize) {
            let chunks = part
                .data
                .chunks(CHUNK)
                .chain(part.data.is_empty().then_some(&[][..]));
            messages.extend(chunks.map(|chunk| {
                Sent::Chunk(CacheGetChunk {
                    version,
                    data: part.data.slice_ref(chunk),
                })
            }));
        }
        Ok(messages)
    }
}

#[tonic::async_trait]
impl ObjectCacheService for Cache {
    type GetStream = BoxStream<'static, Result<CacheGetResponse, Status>>;
    type ListStream = BoxStream<'static, Result<CacheObjectMetadata, Status>>;

    async fn put(&self, request: Request<Streaming<CacheWriteRequest>>) -> Reply<CacheObjectMetadata> {
        reply(
            admitted(&request)?
                .write_part(request.into_inner(), Write::Create)
                .await,
        )
    }

    async fn patch(&self, request: Request<Streaming<CacheWriteRequest>>) -> Reply<CacheObjectMetadata> {
        reply(
            admitted(&request)?
                .write_part(request.into_inner(), Write::Patch)
                .await,
        )
    }

    async fn get(&self, request: Request<CacheGetRequest>) -> Reply<Self::GetStream> {
        let messages = admitted(&request)?.read_parts(request.into_inner()).await;
        reply(messages.map(|all| {
            stream::iter(all)
                .map(|sent| Ok(CacheGetResponse { payload: Some(sent) }))
                .boxed()
        }))
    }

    async fn delete(&self, request: Request<CacheKey>) -> Reply<EmptyRequest> {
        let path = KeyPath::parse(&request.get_ref().key).map_err(to_status)?;
        reply(
            admitted(&request)?
                .remove(&path, Duration::ZERO)
                .await
                .map(|()| EmptyRequest {}),
        )
    }

    async fn get_metadata(&self, request: Request<CacheKey>) -> Reply<CacheObjectMetadata> {
        let key = ObjectKey::parse(&request.get_ref().key).map_err(to_status)?;
        reply(admitted(&request)?.metadata(&key, u64::MAX).await)
    }

    /// An object that goes while the list is being sent is left out.
    async fn list(&self, request: Request<EmptyRequest>) -> Reply<Self::ListStream> {
        let cache = admitted(&request)?;
        let keys = cache.objects().await.map_err(to_status)?;
        let described = stream::iter(keys).filter_map(move |(key, _)| {
            let cache = cache.clone();
            async move { cache.metadata(&key, u64::MAX).await.ok().map(Ok) }
        });
        Ok(Response::new(described.boxed()))
    }
}
