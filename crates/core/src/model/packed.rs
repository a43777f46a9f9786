//! Many payloads or outcomes in one byte string, so that a batch is one allocation.
//!
//! A payload is a varint of its length plus one (0 for absent), then its bytes. An outcome is its
//! status byte, its output as a payload and, unless it succeeded, its message as a payload.
//! Both the wire and the store hold this layout, so it never changes.

use bytes::{Buf, Bytes};

use super::error::{Error, ErrorCode, Result};
use super::task::{Outcome, Payload, Status};

pub trait Packed: Sized {
    fn pack(&self, out: &mut Vec<u8>);
    /// Takes one item off the front. Its bytes stay shared with `input`.
    fn unpack(input: &mut Bytes) -> Result<Self>;
}

pub fn pack<'a, T: Packed + 'a>(items: impl IntoIterator<Item = &'a T>) -> Vec<u8> {
    let mut out = Vec::new();
    for item in items {
        item.pack(&mut out);
    }
    out
}

/// The most items in one string: each takes a byte packed, and dozens unpacked.
pub const MAX_ITEMS: usize = 1 << 16;

pub fn unpack<T: Packed>(mut input: Bytes) -> Result<Vec<T>> {
    let mut items = Vec::new();
    while !input.is_empty() {
        if items.len() == MAX_ITEMS {
            return Err(malformed());
        }
        items.push(T::unpack(&mut input)?);
    }
    Ok(items)
}

/// How many whole items there are.
pub fn count<T: Packed>(mut input: Bytes) -> u64 {
    std::iter::from_fn(|| T::unpack(&mut input).ok()).count() as u64
}

pub fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub fn take_varint(input: &mut Bytes) -> Result<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = input.try_get_u8().map_err(|_| malformed())?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(malformed())
}

pub fn put_payload(out: &mut Vec<u8>, payload: Option<&[u8]>) {
    put_varint(out, payload.map_or(0, |bytes| bytes.len() as u64 + 1));
    out.extend_from_slice(payload.unwrap_or_default());
}

pub fn put_outcome(out: &mut Vec<u8>, status: Status, output: Option<&[u8]>, message: Option<&str>) {
    out.push(status as u8);
    put_payload(out, output);
    if status != Status::Succeeded {
        put_payload(out, message.map(str::as_bytes));
    }
}

impl Packed for Payload {
    fn pack(&self, out: &mut Vec<u8>) {
        put_payload(out, self.as_deref());
    }

    fn unpack(input: &mut Bytes) -> Result<Self> {
        let Some(length) = take_varint(input)?.checked_sub(1) else {
            return Ok(None);
        };
        match usize::try_from(length) {
            Ok(length) if length <= input.len() => Ok(Some(input.split_to(length))),
            _ => Err(malformed()),
        }
    }
}

impl Packed for Outcome {
    fn pack(&self, out: &mut Vec<u8>) {
        put_outcome(out, self.status, self.output.as_deref(), self.message.as_deref());
    }

    fn unpack(input: &mut Bytes) -> Result<Self> {
        let status = input
            .try_get_u8()
            .ok()
            .and_then(Status::from_number)
            .ok_or_else(malformed)?;
        let output = Payload::unpack(input)?;
        let message = if status == Status::Succeeded {
            None
        } else {
            Payload::unpack(input)?
        };
        Ok(Self {
            status,
            output,
            message: message.map(|text| String::from_utf8_lossy(&text).into()),
        })
    }
}

fn malformed() -> Error {
    ErrorCode::InvalidArgument.error("malformed batch of tasks")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_is_fixed() {
        let outcomes = [
            Outcome::success(None),
            Outcome::success(Some(Bytes::new())),
            Outcome::success(Some("hi".into())),
            Outcome::failure(Status::Crashed, "x"),
        ];
        let bytes = pack(&outcomes);
        assert_eq!(bytes, b"\0\0\0\x01\0\x03hi\x04\0\x02x");
        assert_eq!(unpack::<Outcome>(bytes.into()).unwrap(), outcomes);
    }

    #[test]
    fn random_bytes_are_refused_or_survive_a_round_trip() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..50_000 {
            let bytes: Vec<u8> = (0..random.usize(..14))
                .map(|_| {
                    if random.bool() {
                        random.u8(..4)
                    } else {
                        random.u8(..)
                    }
                })
                .collect();
            if let Ok(outcomes) = unpack::<Outcome>(bytes.into()) {
                assert_eq!(unpack::<Outcome>(pack(&outcomes).into()).unwrap(), outcomes);
            }
        }
        assert!(unpack::<Payload>(vec![0; MAX_ITEMS + 1].into()).is_err());
    }
}
