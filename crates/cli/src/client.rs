//! How the commands reach a cluster.

use std::path::PathBuf;

use anyhow::Result;
use flame_config::{api_key, home};
use flame_sdk::{Client, ConnectOptions};

/// Connects as any client does. If that starts a local cluster, it runs this same executable.
pub async fn connect(config_file: Option<PathBuf>) -> Result<Client> {
    let mut options = ConnectOptions::default();
    options.config_file = config_file;
    options.executable = std::env::current_exe().ok();
    Ok(Client::connect_with(options).await?)
}

/// The HTTP API always wants a key. This user's stored one is never sent to another machine.
pub fn http_key(client: &Client) -> Option<String> {
    let credentials = client.credentials();
    if credentials.key.is_some() {
        return credentials.key.clone();
    }
    if credentials.tls.cert_file.is_some() || !client.rpc().address.is_loopback() {
        return None;
    }
    api_key::stored(&home::home())
}
