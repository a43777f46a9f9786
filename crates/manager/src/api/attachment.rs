//! A native client's link, which carries its tasks and results in batches.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use flame_core::{
    ErrorCode, Origin, Outcome, Payload, Result, SessionNumber, TaskId, check_affinity, packed,
};
use flame_store::Store;
use flame_wire::native::{
    self, Accepted, Cancel, Follow, FromClient, Refused, Submit, ToClient, from_client, to_client,
};
use flame_wire::security::Proof;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::sync::Semaphore;

use super::Manager;
use crate::engine::{ClientId, Engine, Outbox};

/// One stream's submissions that may wait for room in their sessions. Beyond it, the stream is not read.
const MAX_WAITING_BYTES: usize = 256 << 20;
const MAX_REMEMBERED_SESSIONS: usize = 4096;

impl Manager {
    /// Serves the client that chose this number until `inbox` ends or `proof` is revoked, and returns the
    /// messages for it.
    pub(crate) fn attach_client(
        self,
        chosen: u64,
        proof: Option<Proof>,
        inbox: BoxStream<'static, FromClient>,
    ) -> BoxStream<'static, ToClient> {
        let client = self.client_id(chosen);
        let (outbox, stream) = Outbox::new();
        let current = outbox.clone();
        self.send(move |engine| {
            engine.clients.attach(client, current);
            engine.core.owner_connected(&client.to_string());
        });
        let attachment = Attachment {
            manager: self,
            client,
            outbox,
            budget: Arc::new(Semaphore::new(MAX_WAITING_BYTES)),
            alive: Arc::default(),
        };
        tokio::spawn(attachment.serve(inbox, proof));
        stream.boxed()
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
    /// Session numbers can be guessed, so a session is looked up once for each stream that names it.
    async fn may_use(
        &self,
        allowed: &mut HashSet<SessionNumber>,
        message: &from_client::Message,
    ) -> Result<bool> {
        use from_client::Message;
        let (Message::Submit(Submit { session, .. })
        | Message::Follow(Follow { session, .. })
        | Message::Cancel(Cancel { session, .. })) = *message
        else {
            return Ok(true);
        };
        let session = SessionNumber(session);
        let caller = self.manager.caller.clone();
        if caller.is_administrator() || allowed.contains(&session) {
            return Ok(true);
        }
        if self
            .manager
            .peek(move |engine| engine.core.is_visible(&caller, session))
            .await?
        {
            if allowed.len() == MAX_REMEMBERED_SESSIONS {
                allowed.clear();
            }
            allowed.insert(session);
            return Ok(true);
        }
        match *message {
            Message::Submit(Submit { batch, .. }) => {
                self.outbox.send(session, refusal(batch, no_such_session()))
            }
            Message::Follow(_) => self
                .outbox
                .send(session, to_client::Message::Gone(no_such_session().into())),
            Message::Cancel(_) | Message::Hello(_) => {}
        }
        Ok(false)
    }

    async fn serve(self, mut inbox: BoxStream<'static, FromClient>, proof: Option<Proof>) {
        let read = async {
            let mut allowed = HashSet::new();
            while let Some(FromClient { message }) = inbox.next().await {
                let Some(message) = message else { continue };
                match self.may_use(&mut allowed, &message).await {
                    Ok(true) => {}
                    Ok(false) => continue,
                    Err(_) => return,
                }
                let handled = match message {
                    from_client::Message::Submit(submit) => self.submit(submit).await,
                    from_client::Message::Follow(follow) => {
                        let spans = follow.tasks.iter().map(|span| span.first..span.end).collect();
                        self.follow(SessionNumber(follow.session), spans, follow.logs)
                            .await
                    }
                    from_client::Message::Cancel(Cancel { session, task }) => {
                        self.manager
                            .send(move |engine| engine.core.cancel(engine.now, SessionNumber(session), task));
                        Ok(())
                    }
                    from_client::Message::Hello(_) => Ok(()),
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
            () = self.manager.clone().until_revoked(proof) => {}
        }
        let Self {
            manager,
            client,
            outbox,
            ..
        } = self;
        outbox.close();
        manager.send(move |engine| {
            if engine.clients.detach(client, &outbox) {
                engine.last_request = engine.now;
                engine.core.owner_disconnected(engine.now, &client.to_string());
            }
        });
    }

    async fn submit(&self, submit: Submit) -> Result<()> {
        let session = SessionNumber(submit.session);
        let batch = submit.batch;
        let client = self.client;
        let origin = Origin { client, batch };
        if let Some(after) = submit.resent_after {
            // The earlier stream's submit, if it arrived, is committed once this returns.
            self.manager.until_durable().await?;
            match self
                .manager
                .store
                .read(move |store| store.find_batch(session, origin, after))
                .await
            {
                Ok(None) => {}
                Ok(Some(tasks)) => {
                    self.outbox.send(
                        session,
                        to_client::Message::Accepted(Accepted {
                            batch,
                            first: tasks.start,
                        }),
                    );
                    return self.follow(session, vec![tasks], false).await;
                }
                Err(error) if error.code == ErrorCode::Unavailable => return Err(error),
                Err(error) => {
                    self.outbox.send(session, refusal(batch, error));
                    return Ok(());
                }
            }
        }
        let weight = (prost::Message::encoded_len(&submit) + 1024).min(MAX_WAITING_BYTES) as u32;
        let permit = self.budget.clone().acquire_many_owned(weight).await;
        let outbox = self.outbox.clone();
        let admission = move |engine: &mut Engine| {
            // On a replaced stream, the client has sent this batch again.
            if !engine.clients.is_current(client, &outbox) {
                return;
            }
            let mut accept = || {
                if let Some(error) = &engine.store_error {
                    return Err(error.clone());
                }
                let inputs = packed::unpack::<Payload>(submit.packed.clone())?;
                let count = inputs.len() as u64;
                if count == 0 {
                    return Err(ErrorCode::InvalidArgument.error("the batch is empty"));
                }
                check_affinity(&submit.affinity)?;
                let first = engine.core.submit(engine.now, session, inputs, Some(origin))?;
                engine
                    .core
                    .set_affinity(session, first..first + count, submit.affinity.clone());
                engine
                    .routes
                    .of(session)
                    .submitters
                    .insert(first..first + count, client);
                Ok(first)
            };
            match accept() {
                Ok(first) => engine.after_commit(move |_| {
                    outbox.send(session, to_client::Message::Accepted(Accepted { batch, first }));
                    drop(permit);
                }),
                Err(error) => outbox.send(session, refusal(batch, error)),
            }
        };
        let sender = Arc::downgrade(&self.alive);
        self.manager
            .send(move |engine| engine.admit(session, sender, Box::new(admission)));
        Ok(())
    }

    /// Routes future outcomes here, then sends those that the store already has.
    async fn follow(&self, session: SessionNumber, mut spans: Vec<Range<TaskId>>, logs: bool) -> Result<()> {
        spans.retain(|span| !span.is_empty());
        let client = self.client;
        let wanted = spans.clone();
        let subscribe = move |engine: &mut Engine| {
            if engine.core.check_open(session).is_ok() {
                let routes = engine.routes.of(session);
                routes
                    .log_listeners
                    .retain(|other| engine.clients.is_attached(*other));
                if logs {
                    routes.log_listeners.insert(client);
                }
                routes
                    .submitters
                    .extend(wanted.into_iter().map(|span| (span, client)));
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

    async fn replay(&self, session: SessionNumber, mut span: Range<TaskId>) -> Result<()> {
        loop {
            let rest = span.clone();
            let runs = self
                .manager
                .store
                .read(move |store| next_outcomes(store, session, rest))
                .await?;
            if runs.is_empty() {
                return Ok(());
            }
            for run in runs {
                let sent = run.first..run.end();
                span.start = sent.end;
                self.outbox.wait_for_room().await;
                self.outbox.send(
                    session,
                    to_client::Message::Outcomes(native::Run::pack(run.first, &run.items)),
                );
                self.manager.send(move |engine| {
                    if let Some(routes) = engine.routes.get(session) {
                        routes.submitters.remove(sent);
                    }
                });
            }
        }
    }
}

fn refusal(batch: u64, error: flame_core::Error) -> to_client::Message {
    to_client::Message::Refused(Refused {
        batch,
        failure: Some(error.into()),
    })
}

fn no_such_session() -> flame_core::Error {
    ErrorCode::NotFound.error("session not found: it was deleted, or the cluster kept no record")
}

/// A page of stored outcomes. Retention may act between two pages, so each looks for itself.
fn next_outcomes(
    store: &mut dyn Store,
    session: SessionNumber,
    tasks: Range<TaskId>,
) -> Result<Vec<flame_core::Run<Outcome>>> {
    if store.session(session)?.is_none() {
        return Err(no_such_session());
    }
    let dropped = store
        .trimmed_below(session)?
        .min(tasks.end)
        .saturating_sub(tasks.start)
        .min(4096);
    if dropped > 0 {
        let outcome = Outcome::failure(
            flame_core::Status::Lost,
            "its result was dropped to keep within limits.max_history",
        );
        return Ok(vec![flame_core::Run {
            first: tasks.start,
            items: vec![outcome; dropped as usize],
        }]);
    }
    Ok(store
        .outcomes(session, tasks)?
        .into_iter()
        .map(|(_, run)| run)
        .collect())
}
