//! Arrow tables, which are stored and served with their own schema.

use std::io::Cursor;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_ipc::reader::{FileReader, StreamReader};
use arrow_ipc::writer::StreamWriter;
use arrow_schema::{ArrowError, Schema, SchemaRef};
use flame_core::{Error, ErrorCode, Result};
use nix::libc;

const FORMAT_KEY: &str = "flame.cache.format";
const VERSION_KEY: &str = "flame.cache.version";
const TYPE_KEY: &str = "flame.cache.logical_type";

pub type Table = (SchemaRef, Vec<RecordBatch>);

pub fn invalid(error: ArrowError) -> Error {
    ErrorCode::InvalidArgument.error(format!("invalid Arrow data: {error}"))
}

/// A table is in memory while it is stored, and one that filled the machine would end the cache.
pub fn check_size(bytes: u64) -> Result<()> {
    // SAFETY: these calls only read two numbers.
    let (pages, page_size) = unsafe {
        (
            libc::sysconf(libc::_SC_PHYS_PAGES),
            libc::sysconf(libc::_SC_PAGESIZE),
        )
    };
    let limit = pages.saturating_mul(page_size).cast_unsigned() / 2;
    if bytes <= limit {
        return Ok(());
    }
    let limit = flame_core::format_size(limit);
    Err(ErrorCode::TooLarge.error(format!(
        "a table may take half of the cache's machine's memory, {limit}; store it in parts"
    )))
}

pub fn is_table(schema: &Schema) -> bool {
    schema
        .metadata
        .get(FORMAT_KEY)
        .is_some_and(|format| format == "arrow-table-v1")
}

pub fn version_of(schema: &Schema) -> u64 {
    schema
        .metadata
        .get(VERSION_KEY)
        .and_then(|text| text.parse().ok())
        .unwrap_or(0)
}

pub fn with_version(schema: &Schema, version: u64) -> Schema {
    let mut schema = schema.clone();
    schema
        .metadata
        .insert(VERSION_KEY.to_owned(), version.to_string());
    schema
}

pub fn read_file(file: &[u8]) -> Result<Table> {
    let reader = FileReader::try_new(Cursor::new(file), None).map_err(invalid)?;
    Ok((
        reader.schema(),
        reader.collect::<Result<_, _>>().map_err(invalid)?,
    ))
}

pub fn read_stream(stream: &[u8]) -> Result<Table> {
    let reader = StreamReader::try_new(stream, None).map_err(invalid)?;
    Ok((
        reader.schema(),
        reader.collect::<Result<_, _>>().map_err(invalid)?,
    ))
}

/// The cells of an opaque batch's second column, which together are the value.
pub fn opaque_cells(batch: &RecordBatch) -> Result<Vec<&[u8]>> {
    let column = batch.columns().get(1);
    let narrow = column
        .and_then(|column| column.as_binary_opt::<i32>())
        .map(|cells| cells.iter().flatten().collect());
    let wide = || {
        column
            .and_then(|column| column.as_binary_opt::<i64>())
            .map(|cells| cells.iter().flatten().collect())
    };
    narrow.or_else(wide).ok_or_else(|| {
        ErrorCode::InvalidArgument
            .error("Invalid schema: expected the columns version (uint64) and data (binary)")
    })
}

/// The same batches with one dictionary per column, which is all that a file can hold.
pub fn with_shared_dictionaries(schema: &SchemaRef, batches: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
    let has_dictionary = schema
        .flattened_fields()
        .iter()
        .any(|field| matches!(field.data_type(), arrow_schema::DataType::Dictionary(..)));
    if batches.len() < 2 || !has_dictionary {
        return Ok(batches);
    }
    let whole = arrow_select::concat::concat_batches(schema, &batches).map_err(invalid)?;
    let slices = batches.iter().scan(0, |start, batch| {
        Some(whole.slice(
            std::mem::replace(start, *start + batch.num_rows()),
            batch.num_rows(),
        ))
    });
    Ok(slices.collect())
}

/// A table as the opaque value that Python clients read as the same thing, so that it can have patches.
pub fn as_opaque(file: &[u8]) -> Result<Vec<u8>> {
    let (schema, batches) = read_file(file)?;
    let marker = match schema.metadata.get(TYPE_KEY).map_or("pyarrow.table", |name| name) {
        "pyarrow.record_batch" if batches.len() == 1 => b"FLM\x04",
        "pyarrow.table" | "pyarrow.record_batch" => b"FLM\x02",
        other => {
            return Err(ErrorCode::InvalidArgument.error(format!(
                "a {other} cannot be patched; store it as a pyarrow.Table"
            )));
        }
    };
    let mut plain = Schema::clone(&schema);
    for key in [FORMAT_KEY, VERSION_KEY, TYPE_KEY] {
        plain.metadata.remove(key);
    }
    let mut writer = StreamWriter::try_new(Vec::new(), &Arc::new(plain)).map_err(invalid)?;
    for batch in batches {
        writer.write(&batch).map_err(invalid)?;
    }
    Ok([marker, &writer.into_inner().map_err(invalid)?[..]].concat())
}

pub fn schema_of_file(file: &[u8]) -> Result<SchemaRef> {
    Ok(FileReader::try_new(Cursor::new(file), None)
        .map_err(invalid)?
        .schema())
}
