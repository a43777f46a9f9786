//! A client's connection.

use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use flame_core::{ErrorCode, Result};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio_util::either::Either;
use tonic::body::Body;
use tonic::codegen::http::{HeaderValue, Request, header};
use tonic::transport::{self, Uri};
use tower::Service;

use super::{Address, CONNECTION_WINDOW, FRAME_SIZE, PING_INTERVAL, PING_TIMEOUT, STREAM_WINDOW};
use crate::security::{self, Credentials, Role};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// It connects at first use, and again after each loss, and puts its key on every request.
#[derive(Clone, Debug)]
pub struct Channel {
    inner: transport::Channel,
    authorization: Option<HeaderValue>,
}

impl Address {
    /// `server` is the role expected at the other end.
    pub fn channel(&self, credentials: &Credentials, server: Role) -> Result<Channel> {
        let invalid = |error: &dyn std::fmt::Display| {
            ErrorCode::InvalidConfig.error(format!("invalid endpoint <{self}>: {error}"))
        };
        let origin: Uri = self.url("http").parse().map_err(|error| invalid(&error))?;
        let endpoint =
            transport::Channel::from_shared(format!("http://{self}")).map_err(|error| invalid(&error))?;
        let endpoint = endpoint
            .origin(origin)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_SIZE);
        let may_send_key = self.tls || self.is_loopback() || credentials.in_the_clear;
        let key = if may_send_key {
            credentials.key.as_ref()
        } else {
            None
        };
        let mut authorization = key
            .map(|key| HeaderValue::try_from(format!("Bearer {key}")))
            .transpose()
            .map_err(|_| {
                ErrorCode::InvalidConfig
                    .error("the API key has a character that cannot be sent; check FLAME_API_KEY")
            })?;
        if let Some(value) = &mut authorization {
            value.set_sensitive(true);
        }

        let address = credentials
            .relay
            .as_deref()
            .map_or(Ok(self.clone()), |relay| Address::parse(relay, 0))?;
        let files = credentials.tls.clone();
        let connector = tower::service_fn(move |_: Uri| {
            let address = address.clone();
            let files = files.clone();
            let server = server.clone();
            let connect = async move {
                let socket = TcpStream::connect(address.to_string()).await?;
                socket.set_nodelay(true)?;
                if !address.tls {
                    return Ok(Either::Left(socket));
                }
                let secured = security::connect(socket, &address.host, &files, server).await?;
                io::Result::Ok(Either::Right(Box::new(secured)))
            };
            async {
                tokio::time::timeout(CONNECT_TIMEOUT, connect)
                    .await?
                    .map(TokioIo::new)
            }
        });
        Ok(Channel {
            inner: endpoint.connect_with_connector_lazy(connector),
            authorization,
        })
    }
}

impl Service<Request<Body>> for Channel {
    type Response = <transport::Channel as Service<Request<Body>>>::Response;
    type Error = transport::Error;
    type Future = <transport::Channel as Service<Request<Body>>>::Future;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        if let Some(value) = &self.authorization {
            request.headers_mut().insert(header::AUTHORIZATION, value.clone());
        }
        self.inner.call(request)
    }
}
