//! The input's lines, as they arrive. They are bytes, since file names need not be text.

use std::fs::File;
use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use tokio::sync::mpsc;

/// The most that Linux takes in one argument.
const MAX_LINE: usize = (128 << 10) - 1;
/// UTF-16 and UTF-32 are converted whole.
const MAX_WIDE_INPUT: u64 = 256 << 20;
const UTF8_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Debug, PartialEq, Eq)]
pub struct Line {
    pub number: u64,
    pub text: Vec<u8>,
}

pub fn read(path: Option<PathBuf>) -> Result<mpsc::Receiver<Result<Line>>> {
    let name = path
        .as_ref()
        .map_or("standard input".into(), |path| path.display().to_string());
    let input: Box<dyn Read + Send> = match path {
        Some(path) => Box::new(File::open(path).with_context(|| format!("cannot read {name}"))?),
        None => Box::new(std::io::stdin()),
    };
    let (sender, lines) = mpsc::channel(256);
    std::thread::spawn(move || {
        if let Err(error) = split(input, |line| sender.blocking_send(Ok(line)).is_ok()) {
            let _ = sender.blocking_send(Err(error.context(format!("cannot read {name}"))));
        }
    });
    Ok(lines)
}

fn split(input: impl Read, mut take: impl FnMut(Line) -> bool) -> Result<()> {
    let mut input: Box<dyn BufRead> = Box::new(BufReader::new(input));
    if matches!(
        input.fill_buf()?,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, _, ..] | [_, 0, ..]
    ) {
        let mut wide = Vec::new();
        ensure!(
            input.by_ref().take(MAX_WIDE_INPUT).read_to_end(&mut wide)? < MAX_WIDE_INPUT as usize,
            "UTF-16 input is limited to 256 MiB; save it as UTF-8"
        );
        input = Box::new(Cursor::new(
            flame_wire::text::decode_text(&wide).map_err(|why| anyhow!(why))?,
        ));
    }
    let mut number = 1;
    let mut text = Vec::new();
    let mut before = 0;
    for byte in input.bytes().chain([Ok(b'\n')]) {
        let byte = byte?;
        match (std::mem::replace(&mut before, byte), byte) {
            (b'\r', b'\n') => {}
            (_, b'\r' | b'\n') => {
                let line = Line {
                    number,
                    text: std::mem::take(&mut text),
                };
                number += 1;
                // DOS editors end a file with Ctrl-Z.
                if !matches!(line.text.trim_ascii(), [] | [0x1a]) && !take(line) {
                    break;
                }
            }
            _ => {
                ensure!(
                    byte != 0,
                    "line {number} has a zero byte, which no argument can hold"
                );
                ensure!(
                    text.len() < MAX_LINE,
                    "line {number} is longer than the 128 KiB that an argument can hold"
                );
                text.push(byte);
                // Files that were joined have a mark in the middle too.
                if text == UTF8_MARK {
                    text.clear();
                }
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_alike() {
        let wide: Vec<u8> = "\u{feff}a b\r\n\r\né"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for input in [
            "a b\n\né\n".as_bytes(),
            "\u{feff}a b\r\n \r\né\r\n\x1a".as_bytes(),
            "a b\r\ré".as_bytes(),
            &wide,
        ] {
            let mut lines = Vec::new();
            split(input, |line| {
                lines.push(line);
                true
            })
            .unwrap();
            assert_eq!(
                lines,
                [
                    Line {
                        number: 1,
                        text: "a b".into()
                    },
                    Line {
                        number: 3,
                        text: "é".into()
                    }
                ]
            );
        }
    }
}
