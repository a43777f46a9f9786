//! A server's port, and the connections that arrive on it.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use flame_core::{ErrorCode, Result};
use futures_util::{Stream, StreamExt, future};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::OwnedSemaphorePermit;
use tonic::transport::server::Connected;

use super::Address;
use crate::security::{Acceptor, Peer, Security, is_same_user, role_of};

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
const HANDSHAKES_AT_ONCE: usize = 4096;

/// A bound port, which can be taken before the runtime that serves it exists.
pub struct Listener {
    socket: TcpSocket,
    pub address: Address,
    acceptor: Option<Arc<Acceptor>>,
    allows_anyone: bool,
}

impl Listener {
    /// Port 0 takes any free port.
    pub fn bind(address: &Address, security: &Security) -> Result<Self> {
        let at = SocketAddr::new(address.bind_ip(), address.port);
        if !address.tls && !address.is_loopback() && !security.allows_anyone {
            return Err(ErrorCode::InvalidConfig.error(format!(
                "refusing to listen on {at} without TLS, since other machines can reach it; use an https:// \
                 or grpcs:// endpoint with cluster.tls (`flmadm certs init` makes the files), or set \
                 cluster.insecure_allow_anyone: true to let anyone who can connect run commands"
            )));
        }
        let acceptor = address
            .tls
            .then(|| Acceptor::new(&security.tls).map(Arc::new))
            .transpose()?;
        let bind = || {
            let socket = if at.is_ipv4() {
                TcpSocket::new_v4()
            } else {
                TcpSocket::new_v6()
            }?;
            socket.set_reuseaddr(true)?;
            socket.bind(at)?;
            // With SO_REUSEADDR, only listening keeps another process from binding the port too.
            nix::sys::socket::listen(&socket, nix::sys::socket::Backlog::MAXCONN)?;
            let address = Address {
                port: socket.local_addr()?.port(),
                ..address.clone()
            };
            io::Result::Ok(Self {
                socket,
                address,
                acceptor,
                allows_anyone: security.allows_anyone,
            })
        };
        bind().map_err(|error| {
            ErrorCode::Unavailable.error(format!(
                "cannot listen on {at}: {error}; stop what uses the port, or set another endpoint in the \
                 cluster's file"
            ))
        })
    }

    pub fn incoming(self) -> Result<impl Stream<Item = io::Result<Connection>>> {
        let Self {
            socket,
            acceptor,
            allows_anyone,
            ..
        } = self;
        let listener = socket
            .listen(4096)
            .map_err(|error| ErrorCode::Internal.error(error.to_string()))?;
        let sockets = futures_util::stream::unfold(listener, async |listener| {
            Some((accept(&listener).await, listener))
        });
        let greet = move |socket| {
            tokio::time::timeout(
                HANDSHAKE_LIMIT,
                Connection::greet(socket, acceptor.clone(), allows_anyone),
            )
        };
        Ok(sockets
            .map(greet)
            .buffer_unordered(HANDSHAKES_AT_ONCE)
            .filter_map(|greeted| {
                let connection = greeted.map_err(io::Error::from).flatten();
                future::ready(
                    connection
                        .inspect_err(|error| tracing::debug!("a connection was turned away: {error}"))
                        .ok()
                        .map(Ok),
                )
            }))
    }
}

async fn accept(listener: &TcpListener) -> TcpStream {
    let mut has_complained = false;
    loop {
        match listener.accept().await {
            Ok((socket, _)) => return socket,
            Err(error) if !has_complained => {
                has_complained = true;
                tracing::error!("cannot accept a connection: {error}; if files ran out, raise `ulimit -n`");
            }
            // The cause lasts a while, and trying again at once would take a whole CPU.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

trait Socket: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Socket for T {}

pub struct Connection {
    socket: Pin<Box<dyn Socket>>,
    peer: Peer,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Connection {
    /// One from nobody in particular, which counts against a limit until it ends.
    pub fn holding(socket: tokio::net::UnixStream, permit: OwnedSemaphorePermit) -> Self {
        Self {
            socket: Box::pin(socket),
            peer: Peer::default(),
            _permit: Some(permit),
        }
    }

    async fn greet(
        socket: TcpStream,
        acceptor: Option<Arc<Acceptor>>,
        allows_anyone: bool,
    ) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let local = socket.local_addr()?;
        let remote = socket.peer_addr()?;
        let peer = Peer {
            is_same_user: is_same_user(local, remote),
            is_on_this_host: remote.ip().is_loopback() || remote.ip() == local.ip(),
            is_waved_through: allows_anyone,
            ..Default::default()
        };
        let Some(acceptor) = acceptor else {
            return Ok(Self {
                socket: Box::pin(socket),
                peer,
                _permit: None,
            });
        };
        let socket = acceptor.accept(socket).await?;
        let role = socket
            .get_ref()
            .1
            .peer_certificates()
            .and_then(|chain| role_of(chain.first()?));
        Ok(Self {
            socket: Box::pin(socket),
            peer: Peer {
                role,
                is_encrypted: true,
                ..peer
            },
            _permit: None,
        })
    }
}

impl Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.socket.as_mut().poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.socket.as_mut().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.socket.as_mut().poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.as_mut().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.as_mut().poll_shutdown(context)
    }
}
