//! Addresses, and connections and listeners set up the same way everywhere.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use flame_core::{ErrorCode, Result};
use futures_util::Stream;
use tokio::net::{TcpSocket, TcpStream};
use tonic::transport::{Channel, Server, Uri};

pub const CLIENT_PORT: u16 = 8080;
pub const CACHE_PORT: u16 = 9090;
/// Room for a task's input and output together, or for one batch.
pub const MAX_MESSAGE: usize = 64 << 20;
/// A peer is pinged this often, and is gone if it has not answered within `PING_TIMEOUT`.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(10);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const STREAM_WINDOW: u32 = 4 << 20;
const CONNECTION_WINDOW: u32 = 16 << 20;
const FRAME_SIZE: u32 = 1 << 20;

/// A host and a port. IPv6 hosts keep their brackets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub fn loopback(port: u16) -> Self {
        Self { host: "127.0.0.1".into(), port }
    }

    /// Reads `http://host:port`, `grpc://host:port` or `host:port`.
    pub fn parse(url: &str, default_port: u16) -> Result<Self> {
        let invalid = |why: &str| ErrorCode::InvalidConfig.error(format!("invalid endpoint <{url}>: {why}"));
        let (scheme, rest) = url.trim().split_once("://").unwrap_or(("http", url.trim()));
        match scheme.to_ascii_lowercase().as_str() {
            "http" | "grpc" | "grpc+tcp" => {}
            _ if Self::is_tls(url) => return Err(invalid("this version of Flame has no TLS")),
            _ => return Err(invalid("it must start with http:// or grpc://")),
        }
        let uri: Uri = format!("http://{rest}").parse().map_err(|_| invalid("expected host:port"))?;
        let host = uri.host().filter(|host| !host.is_empty()).ok_or_else(|| invalid("expected host:port"))?;
        let port = match uri.authority().and_then(|authority| authority.as_str().strip_prefix(host)) {
            Some("") => default_port,
            _ => uri.port_u16().ok_or_else(|| invalid("the port must be a number up to 65535"))?,
        };
        Ok(Self { host: host.into(), port })
    }

    pub fn is_tls(url: &str) -> bool {
        ["https://", "grpcs://", "grpc+tls://"]
            .iter()
            .any(|scheme| url.trim().to_ascii_lowercase().starts_with(scheme))
    }

    pub fn url(&self, scheme: &str) -> String {
        format!("{scheme}://{self}")
    }

    /// Where the manager with this client address listens for workers.
    pub fn for_workers(&self) -> Self {
        Self { port: self.port.saturating_add(1), ..self.clone() }
    }

    /// What to bind to be reached here: the address itself or, for a host name, every interface.
    pub fn bind_ip(&self) -> IpAddr {
        let fallback = if self.host.eq_ignore_ascii_case("localhost") { [127, 0, 0, 1] } else { [0; 4] };
        self.host.trim_matches(['[', ']']).parse().unwrap_or(fallback.into())
    }

    /// A channel that connects at first use, and again after each loss.
    pub fn channel(&self) -> Result<Channel> {
        let endpoint = Channel::from_shared(self.url("http"))
            .map_err(|error| ErrorCode::InvalidConfig.error(format!("invalid endpoint <{self}>: {error}")))?;
        Ok(endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_SIZE)
            .connect_lazy())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// A bound port, which can be taken before the runtime that serves it exists.
#[derive(Debug)]
pub struct Listener {
    socket: TcpSocket,
    pub address: Address,
}

impl Listener {
    /// Port 0 takes any free port.
    pub fn bind(address: &Address) -> Result<Self> {
        let at = SocketAddr::new(address.bind_ip(), address.port);
        let bind = || {
            let socket = if at.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(at)?;
            // With SO_REUSEADDR, only listening keeps another process from binding the port too.
            nix::sys::socket::listen(&socket, nix::sys::socket::Backlog::MAXCONN)?;
            let port = socket.local_addr()?.port();
            std::io::Result::Ok(Self { socket, address: Address { port, ..address.clone() } })
        };
        bind().map_err(|error| {
            ErrorCode::Unavailable.error(format!(
                "cannot listen on {at}: {error}; stop what uses the port, or set another endpoint in the cluster's file"
            ))
        })
    }

    pub fn incoming(self) -> Result<impl Stream<Item = std::io::Result<TcpStream>>> {
        let listener =
            self.socket.listen(4096).map_err(|error| ErrorCode::Internal.error(error.to_string()))?;
        Ok(futures_util::stream::unfold(listener, async |listener| {
            let mut has_complained = false;
            loop {
                match listener.accept().await {
                    Ok((connection, _)) => {
                        return Some((connection.set_nodelay(true).map(|()| connection), listener));
                    }
                    Err(error) if !std::mem::replace(&mut has_complained, true) => {
                        tracing::error!(
                            "cannot accept a connection: {error}; if files ran out, raise `ulimit -n`"
                        );
                    }
                    // The cause lasts a while, and trying again at once would take a whole CPU.
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        }))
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
        for text in ["", "http://", "ftp://a", "http://a:99999", "http://a:b", "https://a", "a b"] {
            assert!(Address::parse(text, CLIENT_PORT).is_err(), "{text}");
        }
    }
}
