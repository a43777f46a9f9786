//! Calls to the HTTP API, on the same kind of connection as every other call.

use anyhow::{Context, Result, bail};
use flame_wire::endpoint::{Channel, MAX_MESSAGE};
use flame_wire::security::{Credentials, Role};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tower::ServiceExt;

pub struct Api {
    base: String,
    channel: Channel,
}

impl Api {
    pub async fn find() -> Result<Self> {
        let client = crate::client::connect(None).await?;
        let credentials = Credentials {
            key: crate::client::http_key(&client),
            ..client.credentials().clone()
        };
        Ok(Self {
            base: client.endpoint(),
            channel: client.rpc().address.channel(&credentials, Role::Manager)?,
        })
    }

    /// Returns the reply's `data`.
    pub async fn call(&self, method: &str, path: &[&str], body: Option<String>) -> Result<Value> {
        let path: String = path
            .iter()
            .map(|segment| format!("/{}", utf8_percent_encode(segment, NON_ALPHANUMERIC)))
            .collect();
        let request = axum::http::Request::builder()
            .method(method)
            .uri(path)
            .header("content-type", "application/json");
        let request = request.body(tonic::body::Body::new(body.unwrap_or_default()))?;
        let reply = self
            .channel
            .clone()
            .oneshot(request)
            .await
            .with_context(|| format!("cannot reach {}", self.base))?;
        let status = reply.status();
        let bytes = axum::body::to_bytes(axum::body::Body::new(reply.into_body()), MAX_MESSAGE).await?;
        let mut json: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        if status == axum::http::StatusCode::UNAUTHORIZED {
            bail!("set FLAME_API_KEY to the cluster's key");
        } else if !status.is_success() {
            bail!("{}", json["detail"].as_str().unwrap_or(status.as_str()));
        }
        Ok(json.get_mut("data").map(Value::take).unwrap_or_default())
    }
}
