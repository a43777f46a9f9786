//! `flame.native.v1.Backend`: the workers' links.

use flame_wire::native::backend_server::Backend;
use flame_wire::native::{FromWorker, ToWorker, from_worker};
use flame_wire::status::to_status;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use crate::api::Manager;

#[tonic::async_trait]
impl Backend for Manager {
    type AttachStream = BoxStream<'static, Result<ToWorker, Status>>;

    async fn attach(
        &self,
        request: Request<Streaming<FromWorker>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let mut inbox = request.into_inner();
        let first = inbox.message().await?.and_then(|it| it.message);
        let Some(from_worker::Message::Hello(hello)) = first else {
            return Err(Status::invalid_argument("the first message must be a hello"));
        };
        let inbox = tokio_stream::StreamExt::map_while(inbox, Result::ok).boxed();
        let orders = self.attach_worker(hello, inbox).await.map_err(to_status)?;
        Ok(Response::new(orders.map(Ok).boxed()))
    }
}
