//! Addresses, and connections and listeners set up the same way everywhere.

mod channel;
mod listener;

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use flame_core::{ErrorCode, Result};
use tonic::transport::{Server, Uri};

pub use self::channel::Channel;
pub use self::listener::{Connection, Listener};

pub const CLIENT_PORT: u16 = 8080;
pub const CACHE_PORT: u16 = 9090;
/// Room for a task's input and output together, or for one batch.
pub const MAX_MESSAGE: usize = 64 << 20;
/// A peer is pinged this often, and is gone if it has not answered within `PING_TIMEOUT`.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(10);

const STREAM_WINDOW: u32 = 4 << 20;
const CONNECTION_WINDOW: u32 = 16 << 20;
const FRAME_SIZE: u32 = 1 << 20;

/// A host and a port. IPv6 hosts keep their brackets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub host: String,
    pub port: u16,
    pub tls: bool,
}

impl Address {
    pub fn loopback(port: u16) -> Self {
        Self {
            host: "127.0.0.1".into(),
            port,
            tls: false,
        }
    }

    /// Reads `http://host:port`, `grpc://host:port`, their TLS forms, or `host:port`.
    pub fn parse(url: &str, default_port: u16) -> Result<Self> {
        let invalid = |why: &str| ErrorCode::InvalidConfig.error(format!("invalid endpoint <{url}>: {why}"));
        let (scheme, rest) = url.trim().split_once("://").unwrap_or(("http", url.trim()));
        let tls = match scheme.to_ascii_lowercase().as_str() {
            "http" | "grpc" | "grpc+tcp" => false,
            "https" | "grpcs" | "grpc+tls" => true,
            _ => {
                return Err(invalid(
                    "it must start with http://, https://, grpc:// or grpcs://",
                ));
            }
        };
        let uri: Uri = format!("http://{rest}")
            .parse()
            .map_err(|_| invalid("expected host:port"))?;
        let host = uri
            .host()
            .filter(|host| !host.is_empty())
            .ok_or_else(|| invalid("expected host:port"))?;
        let port = match uri
            .authority()
            .and_then(|authority| authority.as_str().strip_prefix(host))
        {
            Some("") => default_port,
            _ => uri
                .port_u16()
                .ok_or_else(|| invalid("the port must be a number up to 65535"))?,
        };
        Ok(Self {
            host: host.into(),
            port,
            tls,
        })
    }

    /// Reads managers' addresses, separated by commas. There is at least one.
    pub fn parse_list(urls: &str) -> Result<Vec<Self>> {
        urls.split(',').map(|url| Self::parse(url, CLIENT_PORT)).collect()
    }

    pub fn join(addresses: &[Self]) -> String {
        addresses
            .iter()
            .map(|address| address.url("http"))
            .collect::<Vec<_>>()
            .join(",")
    }

    /// Takes `http` or `grpc`, and adds the `s` for TLS.
    pub fn url(&self, scheme: &str) -> String {
        format!("{scheme}{}://{self}", if self.tls { "s" } else { "" })
    }

    pub fn is_loopback(&self) -> bool {
        self.bind_ip().is_loopback()
    }

    /// Where the manager with this client address listens for workers.
    pub fn for_workers(&self) -> Self {
        Self {
            port: self.port.saturating_add(1),
            ..self.clone()
        }
    }

    /// What to bind to be reached here: the address itself or, for a host name, every interface.
    pub fn bind_ip(&self) -> IpAddr {
        let fallback = if self.host.eq_ignore_ascii_case("localhost") {
            [127, 0, 0, 1]
        } else {
            [0; 4]
        };
        self.host
            .trim_matches(['[', ']'])
            .parse()
            .unwrap_or(fallback.into())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

pub fn server() -> Server {
    Server::builder()
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .http2_keepalive_timeout(Some(PING_TIMEOUT))
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_SIZE)
        // A compatible client watches each of its tasks on a stream of its own.
        .max_concurrent_streams(1 << 20)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_addresses() {
        for (text, expected) in [
            ("http://flame", "flame:8080"),
            (" HTTP://127.0.0.1:81/ ", "127.0.0.1:81"),
            ("grpc://[::1]:9", "[::1]:9"),
            ("localhost:5", "localhost:5"),
        ] {
            assert_eq!(Address::parse(text, CLIENT_PORT).unwrap().to_string(), expected);
        }
        for text in ["", "http://", "ftp://a", "http://a:99999", "http://a:b", "a b"] {
            assert!(Address::parse(text, CLIENT_PORT).is_err(), "{text}");
        }
    }
}
