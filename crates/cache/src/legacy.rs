//! Forms that only the generation before 0.6 uses, and the ticket rule that tells the two apart.

use base64::Engine;
use flame_cache_client::{KeyPath, ObjectKey};
use flame_core::{ErrorCode, Result};

use crate::store::key_for_put;

fn invalid(message: impl Into<String>) -> flame_core::Error {
    ErrorCode::InvalidArgument.error(message)
}

/// The key, and the version known unless the ticket is a bare key.
pub fn read_ticket(ticket: &[u8]) -> Result<(ObjectKey, Option<u64>)> {
    let text = str::from_utf8(ticket).map_err(|_| invalid("Invalid ticket: it is not UTF-8"))?;
    let is_number = |digits: &str| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    let versioned = text.rsplit_once(':').filter(|(_, digits)| is_number(digits));
    match versioned.and_then(|(key, digits)| Some((ObjectKey::parse(key).ok()?, digits))) {
        Some((key, digits)) => Ok((
            key,
            Some(digits.parse().map_err(|_| invalid("Invalid version in ticket"))?),
        )),
        None => Ok((
            ObjectKey::parse(text).map_err(|error| invalid(format!("Invalid ticket: {error}")))?,
            None,
        )),
    }
}

/// The application that an older client names in a message's metadata.
pub fn application_in(metadata: &[u8]) -> Option<String> {
    String::from_utf8_lossy(metadata)
        .lines()
        .find_map(|line| Some(line.strip_prefix("application_id:")?.trim().into()))
}

/// An older client leaves the application out of a short path.
pub fn key_for_upload(path: &str, application: Option<&str>) -> Result<ObjectKey> {
    let is_short = path.split('/').count() < 3;
    match application {
        Some(application) if is_short => key_for_put(&format!("{application}/{path}")),
        _ => key_for_put(path),
    }
}

/// The body of a `PUT` or `UPDATE` action.
pub fn read_write_action(body: &str, is_update: bool) -> Result<(ObjectKey, Vec<u8>)> {
    let (target, encoded) = body
        .rsplit_once(':')
        .ok_or_else(|| invalid("Invalid action body: expected KEY:BASE64"))?;
    let value = base64::engine::general_purpose::STANDARD
        .decode(encoded)
        .map_err(|error| invalid(format!("Invalid base64: {error}")))?;
    if is_update {
        return Ok((ObjectKey::parse(target)?, value));
    }
    match read_path(target)? {
        KeyPath::Session(prefix) => Ok((key_for_put(&prefix)?, value)),
        KeyPath::Object(_) | KeyPath::Application(_) => {
            Err(invalid(format!("Invalid key <{target}>: PUT takes app/session")))
        }
    }
}

/// A path, or `app:session`.
pub fn read_path(text: &str) -> Result<KeyPath> {
    if text.contains('/') {
        KeyPath::parse(text)
    } else {
        KeyPath::parse(&text.replacen(':', "/", 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_is_versioned_only_if_it_ends_in_digits_after_a_key() {
        for (ticket, key, known_version) in [
            ("a/s/o:7", "a/s/o", Some(7)),
            ("a/s/o", "a/s/o", None),
            ("a/s/o:x", "a/s/o:x", None),
            ("a/s/o:1:2", "a/s/o:1", Some(2)),
            ("a/s/:1", "a/s/:1", None),
        ] {
            assert_eq!(
                read_ticket(ticket.as_bytes()),
                Ok((ObjectKey::parse(key).unwrap(), known_version))
            );
        }
        for ticket in [&b"a/s:1"[..], b"\xff", b"", b"a/s/o:99999999999999999999999"] {
            assert!(read_ticket(ticket).is_err());
        }
    }
}
