//! Calls to the HTTP API.

use anyhow::{Context, Result, bail};
use flame_wire::api_key;
use flame_wire::endpoint::{Address, CLIENT_PORT};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

pub struct Api {
    base: String,
    key: String,
}

impl Api {
    pub async fn find() -> Result<Self> {
        let address = Address::parse(&crate::connect(None).await?.endpoint(), CLIENT_PORT)?;
        // This user's own key is never sent to another machine.
        let stored =
            || api_key::stored(&flame_wire::home::home()).filter(|_| address.bind_ip().is_loopback());
        let key =
            api_key::from_environment().or_else(stored).context("set FLAME_API_KEY to the cluster's key")?;
        Ok(Self { base: address.url("http"), key })
    }

    /// Returns the reply's `data`.
    pub fn call(&self, method: &str, path: &[&str], body: Option<String>) -> Result<Value> {
        let path: String = path
            .iter()
            .map(|segment| format!("/{}", utf8_percent_encode(segment, NON_ALPHANUMERIC)))
            .collect();
        let request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.base));
        let request = request
            .header("authorization", format!("Bearer {}", self.key))
            .header("content-type", "application/json");
        let agent: ureq::Agent =
            ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into();
        let mut reply = agent
            .run(request.body(body.unwrap_or_default())?)
            .with_context(|| format!("cannot reach {}", self.base))?;
        let bytes =
            reply.body_mut().with_config().limit(flame_wire::endpoint::MAX_MESSAGE as u64).read_to_vec()?;
        let mut json: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        if !reply.status().is_success() {
            bail!("{}", json["detail"].as_str().unwrap_or(reply.status().as_str()));
        }
        Ok(json.get_mut("data").map(Value::take).unwrap_or_default())
    }
}
