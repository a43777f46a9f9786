//! How the commands print.

use std::fmt::Display;
use std::io::Write;

use anyhow::Result;
use flame_sdk::Event;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
}

#[derive(Debug)]
pub struct ReaderGone;

impl Display for ReaderGone {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("standard output is closed")
    }
}

impl std::error::Error for ReaderGone {}

/// Writes to stdout. Unlike `print!`, it does not panic at a closed pipe.
pub fn write(text: impl Display) -> Result<()> {
    write_bytes(text.to_string().as_bytes())
}

pub fn write_bytes(bytes: &[u8]) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        written => Ok(written?),
    }
}

pub fn say(line: impl Display) -> Result<()> {
    write(format_args!("{}\n", printable(&line.to_string())))
}

pub fn completion(shell: clap_complete::Shell, mut command: clap::Command) -> Result<()> {
    let name = command.get_name().to_owned();
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, name, &mut script);
    write_bytes(&script)
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    write(serde_json::to_string_pretty(value)? + "\n")
}

/// Names and messages come from other people, and must not steer the terminal.
pub fn printable(text: &str) -> String {
    let is_harmless = |c: char| !c.is_control() || c == '\n' || c == '\t';
    if text.chars().all(is_harmless) {
        return text.into();
    }
    text.chars()
        .map(|c| {
            if is_harmless(c) {
                c.to_string()
            } else {
                c.escape_default().collect()
            }
        })
        .collect()
}

/// Columns padded with spaces under one header row. An empty cell shows `-`.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> Result<()> {
    let tidy = |cell: String| {
        if cell.is_empty() {
            "-".into()
        } else {
            printable(&cell).replace(['\n', '\t'], " ")
        }
    };
    let rows: Vec<_> = std::iter::once(header.map(String::from))
        .chain(rows)
        .map(|row| row.map(tidy))
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    let mut text = String::new();
    for row in rows {
        let line: String = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!(" {cell}{} ", " ".repeat(width - cell.chars().count())))
            .collect();
        text.extend([line.trim_end(), "\n"]);
    }
    write(text)
}

/// `Label: value` lines with the values aligned.
pub fn fields<'a>(lines: impl IntoIterator<Item = (&'a str, String)>) -> Result<()> {
    for (label, value) in lines {
        say(format!("{:<16}{value}", format!("{label}: ")).trim_end())?;
    }
    Ok(())
}

pub fn event_lines(events: &[Event]) -> String {
    events
        .iter()
        .map(|event| {
            format!(
                "\n  {}.{:03}: {} ({})",
                clock(event.at),
                event.at % 1000,
                event.message,
                event.code
            )
        })
        .collect()
}

/// The time of day in UTC.
pub fn clock(millis: u64) -> String {
    let seconds = millis / 1000 % 86_400;
    format!(
        "{:02}:{:02}:{:02}",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    )
}

/// Like `1h 5m`.
pub fn duration(seconds: i64) -> String {
    let parts = [
        (seconds / 3600, "h"),
        (seconds / 60 % 60, "m"),
        (seconds % 60, "s"),
    ];
    let shown: Vec<_> = parts
        .iter()
        .filter(|(count, _)| *count != 0)
        .map(|(count, unit)| format!("{count}{unit}"))
        .collect();
    if shown.is_empty() {
        "0s".into()
    } else {
        shown.join(" ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formats() {
        assert_eq!([3900, 60, 59, 0].map(duration), ["1h 5m", "1m", "59s", "0s"]);
        assert_eq!(clock(86_400_000 + 3_723_999), "01:02:03");
        assert_eq!(printable("a\x1b[2Jé\n"), "a\\u{1b}[2Jé\n");
    }
}
