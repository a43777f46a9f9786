//! `flame.native.v1.Engine`: the stream that carries a client's tasks and results.

use std::ops::Range;
use std::sync::Arc;

use flame_core::{ErrorCode, Origin, Outcome, Payload, Result, SessionKey, TaskId, packed};
use flame_store::Store;
use flame_wire::native::engine_server::Engine as EngineService;
use flame_wire::native::{self, *};
use flame_wire::status::to_status;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::sync::Semaphore;
use tonic::{Request, Response, Status, Streaming};

use crate::Manager;
use crate::clients::{ClientId, Outbox};
use crate::engine::Engine;

/// One stream's submissions that may wait for room in their sessions. Beyond it, the stream is not read.
const MAX_WAITING_BYTES: usize = 256 << 20;

#[tonic::async_trait]
impl EngineService for Manager {
    type AttachStream = BoxStream<'static, Result<ToClient, Status>>;

    async fn attach(
        &self,
        request: Request<Streaming<FromClient>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let mut inbox = request.into_inner();
        let Some(from_client::Message::Hello(ClientHello { client })) =
            inbox.message().await?.and_then(|it| it.message)
        else {
            return Err(Status::invalid_argument("the first message must be a hello"));
        };
        let (outbox, stream) = Outbox::new();
        let budget = Arc::new(Semaphore::new(MAX_WAITING_BYTES));
        let attachment = Attachment {
            manager: self.clone(),
            client,
            outbox: outbox.clone(),
            budget,
            alive: Arc::default(),
        };
        self.send(move |engine| {
            engine.clients.attach(client, outbox);
            engine.core.owner_connected(&client.to_string());
        });
        tokio::spawn(attachment.serve(inbox));
        Ok(Response::new(stream.boxed()))
    }

    async fn describe(&self, _: Request<Empty>) -> Result<Response<ClusterStatus>, Status> {
        let activity = self.activity().await.map_err(to_status)?;
        Ok(Response::new(ClusterStatus {
            name: self.name.to_string(),
            version: flame_wire::VERSION.into(),
            cache_endpoint: self.cache_endpoint.as_deref().map(Into::into),
            open_sessions: activity.open_sessions as u64,
            clients: activity.clients as u64,
        }))
    }

    async fn cancel_task(&self, request: Request<TaskName>) -> Result<Response<Empty>, Status> {
        let TaskName { session_id, task } = request.into_inner();
        Manager::cancel_task(self, &session_id, task).await.map_err(to_status)?;
        Ok(Response::new(Empty {}))
    }

    async fn keep_alive(&self, request: Request<SessionName>) -> Result<Response<Empty>, Status> {
        let id = request.into_inner().session_id;
        self.call(move |core, now| core.keep_alive(now, core.session_key(&id)?)).await.map_err(to_status)?;
        Ok(Response::new(Empty {}))
    }

    async fn drain(&self, request: Request<DrainRequest>) -> Result<Response<Empty>, Status> {
        let DrainRequest { node, draining } = request.into_inner();
        self.call(move |core, now| core.set_draining(now, &node, draining)).await.map_err(to_status)?;
        Ok(Response::new(Empty {}))
    }

    async fn explain(&self, request: Request<SessionName>) -> Result<Response<Explanation>, Status> {
        let id = request.into_inner().session_id;
        let reason = self
            .call(move |core, _| Ok(core.why_waiting(core.session_key(&id)?)))
            .await
            .map_err(to_status)?;
        Ok(Response::new(Explanation { reason }))
    }

    async fn read_logs(&self, request: Request<LogsRequest>) -> Result<Response<LogPage>, Status> {
        let LogsRequest { session_id, after } = request.into_inner();
        let page =
            self.recorder.read(move |store| store.logs(&session_id, after)).await.map_err(to_status)?;
        let position = page.last().map_or(after, |(position, _)| *position);
        Ok(Response::new(LogPage { logs: page.into_iter().map(|(_, log)| log.into()).collect(), position }))
    }
}

/// One stream from one client.
struct Attachment {
    manager: Manager,
    client: ClientId,
    outbox: Outbox,
    budget: Arc<Semaphore>,
    alive: Arc<()>,
}

impl Attachment {
    async fn serve(self, mut inbox: Streaming<FromClient>) {
        let read = async {
            while let Ok(Some(FromClient { message })) = inbox.message().await {
                let handled = match message {
                    Some(from_client::Message::Submit(submit)) => self.submit(submit).await,
                    Some(from_client::Message::Follow(follow)) => {
                        let spans = follow.tasks.iter().map(|span| span.first..span.end).collect();
                        self.follow(SessionKey(follow.session), spans, follow.logs).await
                    }
                    Some(from_client::Message::Cancel(Cancel { session, task })) => {
                        self.manager
                            .send(move |engine| engine.core.cancel(engine.now, SessionKey(session), task));
                        Ok(())
                    }
                    Some(from_client::Message::Hello(_)) | None => Ok(()),
                };
                // Whatever is unanswered, the client asks again on its next stream.
                if let Err(error) = handled {
                    return tracing::warn!("dropping a client's stream: {error}");
                }
            }
        };
        tokio::select! {
            () = read => {}
            () = self.outbox.closed() => {}
        }
        let Self { manager, client, outbox, .. } = self;
        outbox.close();
        manager.send(move |engine| {
            if engine.clients.detach(client, &outbox) {
                engine.last_request = engine.now;
                engine.core.owner_disconnected(engine.now, &client.to_string());
            }
        });
    }

    async fn submit(&self, submit: Submit) -> Result<()> {
        let (session, batch, client) = (SessionKey(submit.session), submit.batch, self.client);
        let origin = Origin { client, batch };
        if let Some(after) = submit.resent_after {
            // The earlier stream's submit, if it arrived, is committed once this returns.
            self.manager.call(|_, _| Ok(())).await?;
            match self.manager.recorder.read(move |store| store.find_batch(session, origin, after)).await {
                Ok(None) => {}
                Ok(Some(tasks)) => {
                    self.outbox
                        .send(session, to_client::Message::Accepted(Accepted { batch, first: tasks.start }));
                    return self.follow(session, vec![tasks], false).await;
                }
                Err(error) if error.code == ErrorCode::Unavailable => return Err(error),
                Err(error) => {
                    self.outbox.send(
                        session,
                        to_client::Message::Refused(Refused { batch, failure: Some(error.into()) }),
                    );
                    return Ok(());
                }
            }
        }
        let weight = (submit.packed.len() + 1024).min(MAX_WAITING_BYTES) as u32;
        let permit = self.budget.clone().acquire_many_owned(weight).await;
        let outbox = self.outbox.clone();
        let admission = move |engine: &mut Engine| {
            // On a replaced stream, the client has sent this batch again.
            if !engine.clients.is_current(client, &outbox) {
                return;
            }
            let mut accept = || {
                engine.store_error.clone().map_or(Ok(()), Err)?;
                let inputs = packed::unpack::<Payload>(submit.packed.clone())?;
                let count = inputs.len() as u64;
                if count == 0 {
                    return Err(ErrorCode::InvalidArgument.error("the batch is empty"));
                }
                let first = engine.core.submit(engine.now, session, inputs, Some(origin))?;
                engine.routes.of(session).owners.insert(first..first + count, client);
                Ok(first)
            };
            match accept() {
                Ok(first) => engine.after_commit(move |_| {
                    outbox.send(session, to_client::Message::Accepted(Accepted { batch, first }));
                    drop(permit);
                }),
                Err(error) => outbox.send(
                    session,
                    to_client::Message::Refused(Refused { batch, failure: Some(error.into()) }),
                ),
            }
        };
        let sender = Arc::downgrade(&self.alive);
        self.manager.send(move |engine| engine.admit(session, sender, Box::new(admission)));
        Ok(())
    }

    /// Routes future outcomes here, then sends those that the store already has.
    async fn follow(&self, session: SessionKey, mut spans: Vec<Range<TaskId>>, logs: bool) -> Result<()> {
        spans.retain(|span| !span.is_empty());
        let (client, wanted) = (self.client, spans.clone());
        let subscribe = move |engine: &mut Engine| {
            if engine.core.check_open(session).is_ok() {
                let routes = engine.routes.of(session);
                routes.log_listeners.retain(|other| engine.clients.is_attached(*other));
                routes.log_listeners.extend(logs.then_some(client));
                routes.owners.extend(wanted.into_iter().map(|span| (span, client)));
            }
        };
        if spans.is_empty() {
            self.manager.send(subscribe);
            return Ok(());
        }
        self.manager
            .with_engine(|engine| {
                subscribe(engine);
                Ok(())
            })
            .await?;
        for span in spans {
            match self.replay(session, span).await {
                // Asking again would meet the same damage, or the same missing session.
                Err(error) if error.code != ErrorCode::Unavailable => {
                    self.outbox.send(session, to_client::Message::Gone(error.into()));
                    break;
                }
                replayed => replayed?,
            }
        }
        Ok(())
    }

    async fn replay(&self, session: SessionKey, mut span: Range<TaskId>) -> Result<()> {
        while let rest = span.clone()
            && let runs = self.manager.recorder.read(move |store| next_outcomes(store, session, rest)).await?
            && !runs.is_empty()
        {
            for run in runs {
                let sent = run.first..run.end();
                span.start = sent.end;
                self.outbox.wait_for_room().await;
                self.outbox
                    .send(session, to_client::Message::Outcomes(native::Run::pack(run.first, &run.items)));
                self.manager.send(move |engine| {
                    if let Some(routes) = engine.routes.get(session) {
                        routes.owners.remove(sent);
                    }
                });
            }
        }
        Ok(())
    }
}

/// A page of stored outcomes. Retention may act between two pages, so each looks for itself.
fn next_outcomes(
    store: &mut dyn Store,
    session: SessionKey,
    tasks: Range<TaskId>,
) -> Result<Vec<flame_core::Run<Outcome>>> {
    if store.session(session)?.is_none() {
        return Err(
            ErrorCode::NotFound.error("session not found: it was deleted, or the cluster kept no record")
        );
    }
    let dropped = store.trimmed_below(session)?.min(tasks.end).saturating_sub(tasks.start).min(4096);
    if dropped > 0 {
        let outcome = Outcome::failure(
            flame_core::Status::Lost,
            "its result was dropped to keep within limits.max_history",
        );
        return Ok(vec![flame_core::Run { first: tasks.start, items: vec![outcome; dropped as usize] }]);
    }
    Ok(store.outcomes(session, tasks)?.into_iter().map(|(_, run)| run).collect())
}
