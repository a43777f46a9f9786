//! Text files as people really save them.

use std::io::Read;
use std::path::Path;

use flame_core::{ErrorCode, Result};

const MAX_FILE: u64 = 4 << 20;

/// Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and gives `\n` line ends.
pub fn read_text(path: &Path) -> Result<String> {
    let invalid =
        |why: String| ErrorCode::InvalidConfig.error(format!("cannot read {}: {why}", path.display()));
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| invalid(error.to_string()))? as u64 > MAX_FILE {
        return Err(invalid("it is larger than 4 MiB".into()));
    }
    decode_text(&bytes).map_err(invalid)
}

/// Like [`read_text`], on bytes.
pub fn decode_text(bytes: &[u8]) -> Result<String, String> {
    let text = decode(bytes)?;
    // Some editors add a second mark to a file that has one, and DOS ones end a file with Ctrl-Z.
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\x1a')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

/// The patterns are those of the YAML specification: a file starts with a mark or an ASCII character.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let text: Option<String> = bytes
            .as_chunks()
            .0
            .iter()
            .map(|four| char::from_u32(unit(*four)))
            .collect();
        text.ok_or_else(|| "it is not valid UTF-32".to_owned())
    };
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let text: Result<String, _> =
            char::decode_utf16(bytes.as_chunks().0.iter().map(|two| unit(*two))).collect();
        text.map_err(|_| "it is not valid UTF-16".to_owned())
    };
    match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = bytes[..error.valid_up_to()].split(|byte| *byte == b'\n').count();
            format!(
                "line {line} is not UTF-8 (byte 0x{:02X}); save the file as UTF-8",
                bytes[error.valid_up_to()]
            )
        }),
    }
}
