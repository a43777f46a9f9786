//! The bytes around an opaque value that make its file a valid Arrow IPC file of one row.
//!
//! They are built by hand because Arrow's writer needs the whole value in memory. This way the value
//! can be streamed in, or written by the client itself, at an offset that is known in advance.

use arrow_ipc::convert::schema_to_fb_offset;
use arrow_ipc::{Block, Buffer, FieldNode, MessageHeader, MetadataVersion};
use arrow_schema::{DataType, Field, Schema};
use flatbuffers::FlatBufferBuilder;
use serde::{Deserialize, Serialize};

/// A multiple of 64, so that a mapped array is aligned.
pub const VALUE_OFFSET: u64 = 1024;
/// The row's version and the value's two offsets come just before the value.
const BODY_OFFSET: usize = VALUE_OFFSET as usize - 64;
const MAGIC: &[u8] = b"ARROW1";
const CONTINUATION: [u8; 4] = [0xff; 4];

pub const STAMP_KEY: &str = "flame.file";
pub const FORMAT: u32 = 1;

/// Kept as JSON in the footer of every file that this server writes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stamp {
    pub format: u32,
    pub version: u64,
    pub table: bool,
    /// The bytes that `crc32` covers: an opaque value, or all of a table before its footer.
    pub offset: u64,
    pub size: u64,
    pub crc32: u32,
    /// The `data_type` that a 0.7 client gave it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
}

impl Stamp {
    pub fn json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

/// `{version, data}`. Arrow's plain binary type ends at 2 GiB.
pub fn opaque_schema(size: u64) -> Schema {
    let data = if size > i32::MAX as u64 {
        DataType::LargeBinary
    } else {
        DataType::Binary
    };
    Schema::new(vec![
        Field::new("version", DataType::UInt64, false),
        Field::new("data", data, false),
    ])
}

/// What comes before the value, and what comes after it.
pub fn wrap(stamp: &Stamp) -> (Vec<u8>, Vec<u8>) {
    let schema = opaque_schema(stamp.size);
    let offsets: Vec<u8> = match u32::try_from(stamp.size)
        .ok()
        .filter(|size| *size <= i32::MAX as u32)
    {
        Some(size) => [0, size].iter().flat_map(|it| it.to_le_bytes()).collect(),
        None => [0, stamp.size].iter().flat_map(|it| it.to_le_bytes()).collect(),
    };
    let padded_size = stamp.size.next_multiple_of(8);
    let body_length = (64 + padded_size) as i64;

    let mut head = [MAGIC, &[0, 0]].concat();
    let schema_message = message(MessageHeader::Schema, 0, |builder| {
        schema_to_fb_offset(builder, &schema).as_union_value()
    });
    frame(
        &mut head,
        &schema_message,
        schema_message.len().next_multiple_of(8),
    );

    let batch_offset = head.len();
    let batch_message = message(MessageHeader::RecordBatch, body_length, |builder| {
        let nodes = Some(builder.create_vector(&[FieldNode::new(1, 0); 2]));
        let no_nulls = Buffer::new(0, 0);
        let value = Buffer::new(64, stamp.size as i64);
        let buffers = [
            no_nulls,
            Buffer::new(0, 8),
            no_nulls,
            Buffer::new(8, offsets.len() as i64),
            value,
        ];
        let buffers = Some(builder.create_vector(&buffers));
        let batch = arrow_ipc::RecordBatchArgs {
            length: 1,
            nodes,
            buffers,
            ..Default::default()
        };
        arrow_ipc::RecordBatch::create(builder, &batch).as_union_value()
    });
    frame(&mut head, &batch_message, BODY_OFFSET - batch_offset - 8);
    head.extend([&stamp.version.to_le_bytes()[..], &offsets].concat());
    head.resize(VALUE_OFFSET as usize, 0);

    let block = Block::new(
        batch_offset as i64,
        (BODY_OFFSET - batch_offset) as i32,
        body_length,
    );
    let footer = footer(&schema, block, stamp);
    let padding = vec![0; (padded_size - stamp.size) as usize];
    (
        head,
        [
            &padding,
            &CONTINUATION[..],
            &[0; 4],
            &footer,
            &(footer.len() as u32).to_le_bytes(),
            MAGIC,
        ]
        .concat(),
    )
}

/// `Ok(None)` for a whole Arrow file that another program wrote.
pub fn stamp_of(file: &[u8]) -> Result<Option<Stamp>, String> {
    let footer = (|| {
        let (rest, length) = file.strip_suffix(MAGIC)?.split_last_chunk()?;
        arrow_ipc::root_as_footer(&rest[rest.len().checked_sub(u32::from_le_bytes(*length) as usize)?..]).ok()
    })();
    let mut entries = footer
        .ok_or("it has no Arrow footer")?
        .custom_metadata()
        .into_iter()
        .flatten();
    let json = entries
        .find(|entry| entry.key() == Some(STAMP_KEY))
        .and_then(|entry| entry.value());
    json.map(|json| serde_json::from_str(json).map_err(|_| "its stamp is unreadable".into()))
        .transpose()
}

type Header = flatbuffers::WIPOffset<flatbuffers::UnionWIPOffset>;

fn message(
    header_type: MessageHeader,
    body_length: i64,
    header: impl FnOnce(&mut FlatBufferBuilder) -> Header,
) -> Vec<u8> {
    let mut builder = FlatBufferBuilder::new();
    let header = Some(header(&mut builder));
    let message = arrow_ipc::MessageArgs {
        version: MetadataVersion::V5,
        header_type,
        header,
        bodyLength: body_length,
        custom_metadata: None,
    };
    let root = arrow_ipc::Message::create(&mut builder, &message);
    builder.finish(root, None);
    builder.finished_data().into()
}

fn frame(out: &mut Vec<u8>, message: &[u8], padded_length: usize) {
    out.extend([&CONTINUATION[..], &(padded_length as u32).to_le_bytes(), message].concat());
    out.resize(out.len() + padded_length - message.len(), 0);
}

fn footer(schema: &Schema, block: Block, stamp: &Stamp) -> Vec<u8> {
    let mut builder = FlatBufferBuilder::new();
    let key = Some(builder.create_string(STAMP_KEY));
    let value = Some(builder.create_string(&stamp.json()));
    let entry = arrow_ipc::KeyValue::create(&mut builder, &arrow_ipc::KeyValueArgs { key, value });
    let footer = arrow_ipc::FooterArgs {
        version: MetadataVersion::V5,
        schema: Some(schema_to_fb_offset(&mut builder, schema)),
        dictionaries: Some(builder.create_vector::<Block>(&[])),
        recordBatches: Some(builder.create_vector(&[block])),
        custom_metadata: Some(builder.create_vector(&[entry])),
    };
    let root = arrow_ipc::Footer::create(&mut builder, &footer);
    builder.finish(root, None);
    builder.finished_data().into()
}

/// The server's own directory in the root. No key can name it.
pub const PRIVATE: &str = "..flame";

#[cfg(test)]
mod tests {
    use arrow_array::cast::AsArray;
    use arrow_array::types::UInt64Type;

    use super::*;

    #[test]
    fn arrow_reads_what_we_wrap() {
        for value in [&b""[..], b"x", b"eight by", &[7; 1001]] {
            let stamp = Stamp {
                format: FORMAT,
                version: 42,
                offset: VALUE_OFFSET,
                size: value.len() as u64,
                ..Default::default()
            };
            let (head, tail) = wrap(&stamp);
            let file = [&head, value, &tail].concat();
            assert_eq!(stamp_of(&file), Ok(Some(stamp)));
            let (_, batches) = crate::tables::read_file(&file).unwrap();
            assert_eq!(batches[0].column(0).as_primitive::<UInt64Type>().values(), &[42]);
            assert_eq!(batches[0].column(1).as_binary::<i32>().value(0), value);
            assert!(stamp_of(&file[..file.len() - 1]).is_err());
        }
    }
}
