//! A run's bytes in a row: one byte that says how they are kept, then the packed items.

use bytes::Bytes;
use flame_core::packed::{self, Packed};
use flame_core::{ErrorCode, Result};

const PLAIN: u8 = 0;
const LZ4: u8 = 1;
/// A flood of small tasks is very repetitive, and compressing it is cheaper than writing it.
/// Large single payloads seldom repay the effort.
const WORTH_COMPRESSING: usize = 16;
/// Far above any run that is written, so that a damaged length cannot exhaust memory.
const MAX_UNPACKED: usize = 256 << 20;

pub fn encode<T: Packed>(items: &[T]) -> Vec<u8> {
    let mut plain = vec![PLAIN];
    for item in items {
        item.pack(&mut plain);
    }
    if items.len() < WORTH_COMPRESSING {
        return plain;
    }
    [&[LZ4][..], &lz4_flex::compress_prepend_size(&plain[1..])].concat()
}

pub fn decode<T: Packed>(blob: &[u8]) -> Result<Vec<T>> {
    let plain = match blob.split_first() {
        Some((&PLAIN, rest)) => Some(Bytes::copy_from_slice(rest)),
        Some((&LZ4, rest))
            if lz4_flex::block::uncompressed_size(rest).is_ok_and(|(size, _)| size <= MAX_UNPACKED) =>
        {
            lz4_flex::decompress_size_prepended(rest).ok().map(Bytes::from)
        }
        _ => None,
    };
    plain
        .and_then(|plain| packed::unpack(plain).ok())
        .ok_or_else(|| ErrorCode::Internal.error("a run of tasks is damaged"))
}
