//! A reference to an object, and its BSON form. Three fields do not warrant a BSON library.

use bytes::Buf;
use flame_core::{ErrorCode, Result};
use serde::{Deserialize, Serialize};

const STRING: u8 = 0x02;
const INT32: u8 = 0x10;
const INT64: u8 = 0x12;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectRef {
    /// The cache node that owns the object.
    pub endpoint: String,
    pub key: String,
    pub version: u64,
}

impl ObjectRef {
    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        for (name, text) in [(&b"endpoint\0"[..], &self.endpoint), (b"key\0", &self.key)] {
            body.extend(
                [
                    &[STRING],
                    name,
                    &(text.len() as u32 + 1).to_le_bytes(),
                    text.as_bytes(),
                    &[0],
                ]
                .concat(),
            );
        }
        body.extend([&[INT64], &b"version\0"[..], &self.version.to_le_bytes(), &[0]].concat());
        [&(body.len() as u32 + 4).to_le_bytes()[..], &body].concat()
    }

    pub fn decode(document: &[u8]) -> Result<Self> {
        Self::read(document)
            .ok_or_else(|| ErrorCode::InvalidArgument.error("these bytes are not an object reference"))
    }

    fn read(mut rest: &[u8]) -> Option<Self> {
        let length = rest.len();
        if rest.try_get_u32_le().ok()? as usize != length {
            return None;
        }
        let mut endpoint = None;
        let mut key = None;
        let mut version = None;
        while let kind @ 1.. = rest.try_get_u8().ok()? {
            let name = std::ffi::CStr::from_bytes_until_nul(rest).ok()?.to_bytes();
            rest = &rest[name.len() + 1..];
            match (kind, name) {
                (STRING, b"endpoint") => endpoint = Some(take_string(&mut rest)?),
                (STRING, b"key") => key = Some(take_string(&mut rest)?),
                (INT32, b"version") => version = Some(u64::try_from(rest.try_get_i32_le().ok()?).ok()?),
                (INT64, b"version") => version = Some(u64::try_from(rest.try_get_i64_le().ok()?).ok()?),
                _ => return None,
            }
        }
        rest.is_empty().then_some(Self {
            endpoint: endpoint?,
            key: key?,
            version: version?,
        })
    }
}

fn take_string(rest: &mut &[u8]) -> Option<String> {
    let length = rest.try_get_u32_le().ok()? as usize;
    let text = rest.split_off(..length)?.strip_suffix(&[0])?;
    String::from_utf8(text.to_vec()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_both_widths_of_version_and_nothing_cut_short() {
        let reference = ObjectRef {
            endpoint: "e".into(),
            key: "k".into(),
            version: 7,
        };
        let narrow = b"\x2d\0\0\0\x02endpoint\0\x02\0\0\0e\0\x02key\0\x02\0\0\0k\0\x10version\0\x07\0\0\0\0";
        assert_eq!(ObjectRef::decode(narrow), Ok(reference.clone()));
        let wide = reference.encode();
        assert_eq!(ObjectRef::decode(&wide), Ok(reference));
        for length in 4..wide.len() {
            assert!(ObjectRef::decode(&[&(length as u32).to_le_bytes(), &wide[4..length]].concat()).is_err());
        }
    }
}
