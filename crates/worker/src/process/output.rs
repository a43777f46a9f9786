//! What a process prints: passed on at a bounded rate, with its last words kept.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe::Receiver;
use tokio::task::JoinHandle;
use tokio::time::Instant;

/// For each of stdout and stderr.
const BURST_BYTES: f64 = (1 << 20) as f64;
const BYTES_PER_SECOND: f64 = (128 << 10) as f64;
const TAIL_BYTES: usize = 4096;

/// Takes a piece of text, and whether it came from stderr.
pub(crate) type Listener = Arc<dyn Fn(String, bool) + Send + Sync>;

/// The ends that the process writes to.
pub(crate) struct Pipes {
    pub stdout: OwnedFd,
    pub stderr: OwnedFd,
}

/// The other ends. Until they are read, the pipes hold what is printed.
pub(crate) struct Readers(Receiver, Receiver);

impl Pipes {
    pub fn new() -> io::Result<(Readers, Self)> {
        let pipe = || {
            io::pipe()
                .and_then(|(reader, writer)| Ok((Receiver::from_owned_fd(reader.into())?, writer.into())))
        };
        let (of_stdout, stdout) = pipe()?;
        let (of_stderr, stderr) = pipe()?;
        Ok((Readers(of_stdout, of_stderr), Self { stdout, stderr }))
    }
}

pub(crate) struct Output {
    stdout: JoinHandle<String>,
    stderr: JoinHandle<String>,
}

impl Output {
    /// Without a listener, only the last words are kept.
    pub fn capture(Readers(stdout, stderr): Readers, listener: Option<Listener>) -> Self {
        Self {
            stdout: tokio::spawn(read(stdout, false, listener.clone())),
            stderr: tokio::spawn(read(stderr, true, listener)),
        }
    }

    /// Once the process is gone: the end of stderr, as a clause to finish a sentence with.
    pub async fn last_words(self) -> String {
        let both = tokio::time::timeout(Duration::from_secs(1), async {
            (self.stdout.await, self.stderr.await)
        });
        match both.await {
            Ok((_, Ok(tail))) if !tail.trim().is_empty() => {
                format!("; its stderr ends:\n{}", tail.trim_end())
            }
            _ => String::new(),
        }
    }
}

async fn read(mut pipe: Receiver, stderr: bool, listener: Option<Listener>) -> String {
    let pass_on = |text: String| {
        if let Some(listener) = &listener
            && !text.is_empty()
        {
            listener(text, stderr);
        }
    };
    let mut bytes = Vec::with_capacity(16 << 10);
    let mut throttle = Throttle::new(Instant::now());
    while pipe.read_buf(&mut bytes).await.is_ok_and(|count| count > 0) {
        let whole = bytes.len() - unfinished_character(&bytes);
        pass_on(throttle.admit(&String::from_utf8_lossy(&bytes[..whole]), Instant::now()));
        bytes.drain(..whole);
    }
    pass_on(throttle.admit(&String::from_utf8_lossy(&bytes), Instant::now()) + &throttle.gap());
    throttle.tail
}

/// How many bytes at the end start a character that the next read will complete.
fn unfinished_character(bytes: &[u8]) -> usize {
    let is_prefix = |length: &usize| {
        str::from_utf8(&bytes[bytes.len() - length..])
            .is_err_and(|error| error.valid_up_to() == 0 && error.error_len().is_none())
    };
    (1..=bytes.len().min(3)).find(is_prefix).unwrap_or(0)
}

struct Throttle {
    allowance: f64,
    updated: Instant,
    dropped: usize,
    tail: String,
}

impl Throttle {
    fn new(now: Instant) -> Self {
        Self {
            allowance: BURST_BYTES,
            updated: now,
            dropped: 0,
            tail: String::new(),
        }
    }

    /// What to pass on for this text.
    fn admit(&mut self, text: &str, now: Instant) -> String {
        let earned = (now - self.updated).as_secs_f64() * BYTES_PER_SECOND;
        self.updated = now;
        self.allowance = (self.allowance + earned).min(BURST_BYTES);
        // After a gap it waits for a second's worth, so that a flood shows few gaps and not thousands.
        let needed = if self.dropped > 0 {
            BYTES_PER_SECOND
        } else {
            text.len() as f64
        };
        let passed = if self.allowance >= needed {
            self.allowance -= text.len() as f64;
            self.gap() + text
        } else {
            self.dropped += text.len();
            String::new()
        };
        self.tail.push_str(text);
        self.tail.drain(
            ..self
                .tail
                .ceil_char_boundary(self.tail.len().saturating_sub(TAIL_BYTES)),
        );
        passed
    }

    /// A mark for what was dropped, and the end of it.
    fn gap(&mut self) -> String {
        let dropped = std::mem::take(&mut self.dropped);
        let kept = &self.tail[self
            .tail
            .ceil_char_boundary(self.tail.len().saturating_sub(dropped))..];
        match dropped - kept.len() {
            0 => kept.into(),
            lost => format!("\n[flame: {lost} bytes of output dropped]\n{kept}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_and_marked_and_keeps_its_last_words() {
        let now = Instant::now();
        let mut throttle = Throttle::new(now);
        let mut passed: String = (0..4096)
            .map(|_| throttle.admit(&"x".repeat(1024), now))
            .collect();
        passed += &(throttle.admit("bye", now) + &throttle.gap());
        let lost = (3 << 20) + 3 - TAIL_BYTES;
        assert_eq!(
            passed,
            format!(
                "{}\n[flame: {lost} bytes of output dropped]\n{}bye",
                "x".repeat(1 << 20),
                "x".repeat(TAIL_BYTES - 3)
            )
        );
    }

    #[test]
    fn a_character_split_between_reads_waits_for_its_end() {
        assert_eq!(
            [&b"a\xe2\x82"[..], "a€".as_bytes(), b"a\xff", b"\xf0", b""].map(unfinished_character),
            [2, 0, 0, 1, 0]
        );
    }
}
