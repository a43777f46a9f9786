//! Arrow Flight, the compatible API.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arrow_array::{ArrayRef, BinaryArray, RecordBatch, StringArray, UInt64Array};
use arrow_buffer::OffsetBuffer;
use arrow_flight::decode::{DecodedPayload, FlightDataDecoder};
use arrow_flight::error::FlightError;
use arrow_flight::flight_service_server::FlightService;
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo,
    HandshakeRequest, HandshakeResponse, PollInfo, PutResult, SchemaAsIpc, SchemaResult, Ticket,
};
use arrow_ipc::writer::{DictionaryTracker, IpcDataGenerator, IpcWriteOptions};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use flame_cache_client::{ObjectKey, ObjectRef};
use flame_core::{ErrorCode, Result};
use flame_wire::status::to_status;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt, future};
use tonic::{Request, Response, Status, Streaming};

use crate::file::Part;
use crate::node::{Cache, admitted};
use crate::store::Write;
use crate::{layout, legacy, tables};

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

fn replies<T: Send + 'static>(items: Result<Vec<T>>) -> Reply<Replies<T>> {
    Ok(Response::new(
        stream::iter(items.map_err(to_status)?).map(Ok).boxed(),
    ))
}

fn invalid(message: impl Into<String>) -> flame_core::Error {
    ErrorCode::InvalidArgument.error(message)
}

fn reply_schema() -> Schema {
    let fields = [
        ("version", DataType::UInt64),
        ("kind", DataType::Utf8),
        ("data", DataType::Binary),
    ];
    Schema::new(fields.map(|(name, kind)| Field::new(name, kind, false)).to_vec())
}

/// The schema, then each batch as it is: Flight's own encoder splits large ones and drops empty ones.
fn messages(schema: &Schema, batches: &[RecordBatch]) -> Result<Vec<FlightData>> {
    let generator = IpcDataGenerator {};
    let options = IpcWriteOptions::default();
    let mut dictionaries = DictionaryTracker::new(false);
    let mut encoded =
        vec![generator.schema_to_bytes_with_dictionary_tracker(schema, &mut dictionaries, &options)];
    for batch in batches {
        let (needed, batch) = generator
            .encode(batch, &mut dictionaries, &options, &mut Default::default())
            .map_err(tables::invalid)?;
        encoded.extend(needed.into_iter().chain([batch]));
    }
    Ok(encoded.into_iter().map(Into::into).collect())
}

/// One part as one row, with a `kind` column if the schema has one.
fn row(schema: &SchemaRef, part: &Part) -> Result<Vec<FlightData>> {
    let size = part.data.len();
    if i32::try_from(size).is_err() {
        return Err(ErrorCode::TooLarge.error(format!(
            "the value is {size} bytes, and Flight carries 2 GiB at most; read it with Flame's own SDK"
        )));
    }
    let data = BinaryArray::try_new(OffsetBuffer::from_lengths([size]), part.data.clone().into(), None)
        .map_err(tables::invalid)?;
    let mut columns: Vec<ArrayRef> = vec![Arc::new(UInt64Array::from(vec![part.version])), Arc::new(data)];
    if schema.fields.len() == 3 {
        columns.insert(
            1,
            Arc::new(StringArray::from(vec![if part.is_patch {
                "patch"
            } else {
                "base"
            }])),
        );
    }
    let batch = RecordBatch::try_new(schema.clone(), columns).map_err(tables::invalid)?;
    Ok(messages(schema, &[batch])?.split_off(1))
}

impl Cache {
    fn info(&self, key: &str) -> FlightInfo {
        FlightInfo::new().with_endpoint(
            FlightEndpoint::new()
                .with_ticket(Ticket::new(key.to_owned()))
                .with_location(&*self.endpoint),
        )
    }

    async fn download(&self, ticket: &[u8]) -> Result<Replies<FlightData>> {
        let (key, known_version) = legacy::read_ticket(ticket)?;
        let parts = self.changes(&key, known_version.unwrap_or(0)).await?;
        if let Some(table) = parts.first().filter(|base| base.is_table).cloned() {
            let encode = move |_: &_| {
                let (schema, batches) = tables::read_file(&table.data)?;
                messages(&schema, &batches)
            };
            return Ok(stream::iter(self.with_store(encode).await?).map(Ok).boxed());
        }
        let schema = Arc::new(if known_version.is_some() {
            reply_schema()
        } else {
            layout::opaque_schema(0)
        });
        let heading = messages(&schema, &[]);
        let groups = stream::iter([heading]).chain(stream::iter(parts).map(move |part| row(&schema, &part)));
        Ok(groups
            .map_ok(|group| stream::iter(group).map(Ok))
            .map_err(to_status)
            .try_flatten()
            .boxed())
    }

    async fn upload(&self, mut messages: Streaming<FlightData>) -> Result<ObjectRef> {
        let first = messages
            .message()
            .await
            .map_err(flame_wire::status::from_status)?
            .ok_or_else(|| invalid("No data received"))?;
        let descriptor = first
            .flight_descriptor
            .clone()
            .ok_or_else(|| invalid("No key in the descriptor"))?;
        let application = Arc::new(OnceLock::new());
        let named = application.clone();
        let with_data = stream::iter([Ok(first)])
            .chain(messages)
            .map_err(FlightError::from)
            .try_filter(move |message| {
                legacy::application_in(&message.app_metadata).map(|name| named.set(name));
                future::ready(!message.data_header.is_empty())
            });

        let mut decoder = FlightDataDecoder::new(with_data);
        let mut table_size = 0;
        let mut draft = self.with_store(|store| store.draft()).await?;
        let mut batches = Vec::new();
        let mut has_data = false;
        while let Some(decoded) = decoder
            .try_next()
            .await
            .map_err(|error| invalid(format!("invalid upload: {error}")))?
        {
            let DecodedPayload::RecordBatch(batch) = decoded.payload else {
                continue;
            };
            has_data = true;
            if tables::is_table(batch.schema_ref()) {
                table_size += (decoded.inner.data_header.len() + decoded.inner.data_body.len()) as u64;
                tables::check_size(table_size)?;
                batches.push(batch);
                continue;
            }
            let append = move |_: &_| {
                for cell in tables::opaque_cells(&batch)? {
                    draft.append(cell)?;
                }
                Ok(draft)
            };
            draft = self.with_store(append).await?;
        }
        match decoder.schema().cloned() {
            Some(schema) if tables::is_table(&schema) => draft.set_table((schema, batches))?,
            Some(_) if has_data => {}
            // An empty file is uploaded as a schema alone.
            Some(schema) => {
                tables::opaque_cells(&RecordBatch::new_empty(schema))?;
            }
            None => return Err(invalid("No data received")),
        }

        let command = String::from_utf8_lossy(&descriptor.cmd);
        let (key, is_patch) = match command.strip_prefix("PATCH:") {
            Some(key) => (
                ObjectKey::parse(key).map_err(|error| invalid(format!("Invalid PATCH key: {error}")))?,
                true,
            ),
            None if descriptor.path.is_empty() => return Err(invalid("Empty descriptor path")),
            None => (
                legacy::key_for_upload(&descriptor.path.join("/"), application.get().map(String::as_str))?,
                false,
            ),
        };
        self.write(&key, if is_patch { Write::Patch } else { Write::Replace }, |_| {
            Ok(draft)
        })
        .await
    }

    async fn act(&self, action: Action) -> Result<String> {
        let body =
            str::from_utf8(&action.body).map_err(|_| invalid("Invalid action body: it is not UTF-8"))?;
        match action.r#type.as_str() {
            "DELETE" => {
                let path = legacy::read_path(body)?;
                self.remove(&path, Duration::ZERO).await.map(|()| "OK".into())
            }
            name @ ("PUT" | "UPDATE") => {
                let (key, value) = legacy::read_write_action(body, name == "UPDATE")?;
                let size = value.len();
                let version = self
                    .write(&key, Write::Replace, move |store| store.draft_of(&value))
                    .await?
                    .version;
                Ok(serde_json::json!({
                    "endpoint": self.endpoint,
                    "key": key.as_str(),
                    "version": version,
                    "size": size,
                })
                .to_string())
            }
            other => Err(invalid(format!("Unknown action type <{other:.100}>"))),
        }
    }
}

#[tonic::async_trait]
impl FlightService for Cache {
    type HandshakeStream = Replies<HandshakeResponse>;
    type ListFlightsStream = Replies<FlightInfo>;
    type DoGetStream = Replies<FlightData>;
    type DoPutStream = Replies<PutResult>;
    type DoActionStream = Replies<arrow_flight::Result>;
    type ListActionsStream = Replies<ActionType>;
    type DoExchangeStream = Replies<FlightData>;

    async fn do_get(&self, request: Request<Ticket>) -> Reply<Self::DoGetStream> {
        admitted(&request)?
            .download(&request.get_ref().ticket)
            .await
            .map(Response::new)
            .map_err(to_status)
    }

    async fn do_put(&self, request: Request<Streaming<FlightData>>) -> Reply<Self::DoPutStream> {
        replies(
            admitted(&request)?
                .upload(request.into_inner())
                .await
                .map(|stored| {
                    vec![PutResult {
                        app_metadata: stored.encode().into(),
                    }]
                }),
        )
    }

    async fn do_action(&self, request: Request<Action>) -> Reply<Self::DoActionStream> {
        replies(
            admitted(&request)?
                .act(request.into_inner())
                .await
                .map(|body| vec![arrow_flight::Result::new(body)]),
        )
    }

    async fn list_actions(&self, _: Request<Empty>) -> Reply<Self::ListActionsStream> {
        let actions = [
            ("DELETE", "Removes KEY, app/session or app/*"),
            ("PUT", "Stores app/session:BASE64 under a new id"),
            ("UPDATE", "Replaces KEY:BASE64"),
        ];
        replies(Ok(actions
            .map(|(name, what)| ActionType {
                r#type: name.into(),
                description: what.into(),
            })
            .into()))
    }

    async fn list_flights(&self, request: Request<Criteria>) -> Reply<Self::ListFlightsStream> {
        let objects = admitted(&request)?.objects().await.map_err(to_status)?;
        replies(Ok(objects
            .iter()
            .map(|(key, size)| {
                self.info(key.as_str())
                    .with_descriptor(FlightDescriptor::new_path(vec![key.to_string()]))
                    .with_total_bytes(*size as i64)
            })
            .collect()))
    }

    /// It succeeds for an unknown key too. A client that has written a file itself calls this, which takes
    /// the file in.
    async fn get_flight_info(&self, request: Request<FlightDescriptor>) -> Reply<FlightInfo> {
        let access = admitted(&request)?.access;
        let descriptor = request.into_inner();
        if descriptor.path.is_empty() {
            return Err(Status::invalid_argument("Empty descriptor path"));
        }
        let key = descriptor.path.join("/");
        let info = self.info(&key).with_descriptor(descriptor);
        let schema = self.with_store(move |store| {
            let parts = store.changes(&access.to_read(&ObjectKey::parse(&key)?)?, 0)?;
            parts
                .first()
                .filter(|base| base.is_table)
                .map(|base| tables::schema_of_file(&base.data))
                .transpose()
        });
        match schema.await {
            Ok(Some(schema)) => info
                .try_with_schema(&schema)
                .map(Response::new)
                .map_err(|error| to_status(tables::invalid(error))),
            Ok(None) | Err(_) => Ok(Response::new(info)),
        }
    }

    async fn get_schema(&self, _: Request<FlightDescriptor>) -> Reply<SchemaResult> {
        let framed = SchemaAsIpc::new(&reply_schema(), &Default::default()).try_into();
        framed
            .map(Response::new)
            .map_err(|error| to_status(tables::invalid(error)))
    }

    async fn handshake(&self, _: Request<Streaming<HandshakeRequest>>) -> Reply<Self::HandshakeStream> {
        Err(Status::unimplemented("the cache has no handshake"))
    }

    async fn poll_flight_info(&self, _: Request<FlightDescriptor>) -> Reply<PollInfo> {
        Err(Status::unimplemented("the cache has no long-running queries"))
    }

    async fn do_exchange(&self, _: Request<Streaming<FlightData>>) -> Reply<Self::DoExchangeStream> {
        Err(Status::unimplemented("the cache has no exchange"))
    }
}
