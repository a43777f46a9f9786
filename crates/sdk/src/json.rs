//! Typed payloads are UTF-8 JSON, so any language can read them. An absent payload reads as `null`.

use flame_core::{ErrorCode, Payload, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Payload> {
    serde_json::to_vec(value)
        .map(|json| Some(json.into()))
        .map_err(|error| ErrorCode::InvalidArgument.error(format!("cannot write the value as JSON: {error}")))
}

pub fn decode<T: DeserializeOwned>(payload: Option<&[u8]>) -> Result<T> {
    serde_json::from_slice(payload.unwrap_or(b"null")).map_err(|error| {
        ErrorCode::InvalidArgument.error(format!(
            "cannot read the payload as {}: {error}",
            std::any::type_name::<T>()
        ))
    })
}
