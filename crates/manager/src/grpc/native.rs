//! `flame.native.v1.Engine`.

use flame_core::{ApiKey, Caller, ErrorCode};
use flame_wire::native::engine_server::Engine;
use flame_wire::native::{
    ClientHello, ClusterStatus, CreateKeyRequest, DrainRequest, Empty, Explanation, FromClient, Identity,
    JoinReply, JoinRequest, Key, KeyList, KeyName, LogPage, LogsRequest, NewKey, SessionName, TaskName,
    ToClient, WithdrawRequest, Withdrawal, from_client,
};
use flame_wire::security::{Proof, Role};
use flame_wire::status::to_status;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use super::admission::admitted;
use crate::api::{Activity, Manager, NewApiKey, SessionRef};
use crate::authority::{Authority, DEFAULT_DAYS};

type Reply<T> = Result<Response<T>, Status>;

fn reply<T>(result: flame_core::Result<T>) -> Reply<T> {
    result.map(Response::new).map_err(to_status)
}

fn done(result: flame_core::Result<()>) -> Reply<Empty> {
    reply(result.map(|()| Empty {}))
}

fn listed(
    ApiKey {
        id,
        tenant,
        name,
        created,
        expires,
        join,
        digest: _,
    }: ApiKey,
) -> Key {
    Key {
        id,
        tenant,
        name,
        created,
        expires,
        join,
    }
}

impl Manager {
    async fn sign_worker(&self, proof: Option<Proof>, request: JoinRequest) -> flame_core::Result<JoinReply> {
        self.check_join_token(&proof.unwrap_or(Proof::SameUser)).await?;
        let key_file = self.ca_key_file().ok_or_else(|| {
            ErrorCode::InvalidConfig
                .error("the manager cannot sign certificates; set cluster.tls.ca_key_file in its file")
        })?;
        let certificate = Authority::open(key_file)?.issue(
            &Role::Worker,
            &request.node,
            &[],
            DEFAULT_DAYS,
            &request.public_key,
        )?;
        tracing::info!("signed a certificate for worker {:?}", request.node);
        Ok(JoinReply { certificate })
    }
}

#[tonic::async_trait]
impl Engine for Manager {
    type AttachStream = BoxStream<'static, Result<ToClient, Status>>;

    async fn attach(&self, request: Request<Streaming<FromClient>>) -> Reply<Self::AttachStream> {
        let proof = request.extensions().get().cloned();
        let (manager, mut inbox) = admitted(request)?;
        let Some(from_client::Message::Hello(ClientHello { client })) =
            inbox.message().await?.and_then(|it| it.message)
        else {
            return Err(Status::invalid_argument("the first message must be a hello"));
        };
        let inbox = tokio_stream::StreamExt::map_while(inbox, Result::ok).boxed();
        let messages = manager.attach_client(client, proof, inbox);
        Ok(Response::new(messages.map(Ok).boxed()))
    }

    async fn describe(&self, request: Request<Empty>) -> Reply<ClusterStatus> {
        let (manager, _) = admitted(request)?;
        let is_administrator = manager.caller().is_administrator();
        let activity = manager.activity().await.map_err(to_status)?;
        let activity = if is_administrator {
            activity
        } else {
            Activity::default()
        };
        Ok(Response::new(ClusterStatus {
            name: manager.name().into(),
            version: flame_wire::VERSION.into(),
            cache_endpoint: manager.cache_endpoint().map(Into::into),
            open_sessions: activity.open_sessions as u64,
            clients: activity.clients as u64,
            oldest_protocol: 1,
            newest_protocol: flame_wire::CLIENT_PROTOCOL,
            is_administrator,
            can_grow: manager.has_provisioner(),
        }))
    }

    async fn cancel_task(&self, request: Request<TaskName>) -> Reply<Empty> {
        let (manager, TaskName { session_id, task }) = admitted(request)?;
        done(Manager::cancel_task(&manager, &session_id, task).await)
    }

    async fn withdraw_tasks(&self, request: Request<WithdrawRequest>) -> Reply<Withdrawal> {
        let (manager, WithdrawRequest { session_id, tasks }) = admitted(request)?;
        let withdrawal = Manager::withdraw_tasks(&manager, session_id, tasks)
            .await
            .map_err(to_status)?;
        Ok(Response::new(Withdrawal {
            cancelled: withdrawal.cancelled,
            undecided: withdrawal.undecided,
        }))
    }

    async fn keep_alive(&self, request: Request<SessionName>) -> Reply<Empty> {
        let (manager, SessionName { session_id }) = admitted(request)?;
        done(
            Manager::keep_alive(&manager, SessionRef::Id(session_id))
                .await
                .map(drop),
        )
    }

    async fn drain(&self, request: Request<DrainRequest>) -> Reply<Empty> {
        let (manager, DrainRequest { node, draining }) = admitted(request)?;
        done(manager.set_draining(node, draining).await)
    }

    async fn explain(&self, request: Request<SessionName>) -> Reply<Explanation> {
        let (manager, SessionName { session_id }) = admitted(request)?;
        reply(
            manager
                .why_waiting(session_id)
                .await
                .map(|reason| Explanation { reason }),
        )
    }

    async fn read_logs(&self, request: Request<LogsRequest>) -> Reply<LogPage> {
        let (manager, LogsRequest { session_id, after }) = admitted(request)?;
        let (chunks, position) = manager.logs(&session_id, after).await.map_err(to_status)?;
        Ok(Response::new(LogPage {
            logs: chunks.into_iter().map(Into::into).collect(),
            position,
        }))
    }

    async fn identify(&self, request: Request<Empty>) -> Reply<Identity> {
        let (manager, _) = admitted(request)?;
        let Caller { tenant, confinement } = manager.caller().clone();
        Ok(Response::new(Identity {
            tenant: tenant.to_string(),
            isolated_application: confinement.map(|it| it.application),
        }))
    }

    async fn create_key(&self, request: Request<CreateKeyRequest>) -> Reply<NewKey> {
        let (
            manager,
            CreateKeyRequest {
                tenant,
                name,
                lifetime_ms,
                join,
            },
        ) = admitted(request)?;
        let created = manager
            .create_api_key(NewApiKey {
                tenant,
                name,
                lifetime: lifetime_ms,
                join,
            })
            .await;
        reply(created.map(|(key, secret)| NewKey {
            key: Some(listed(key)),
            secret,
        }))
    }

    async fn list_keys(&self, request: Request<Empty>) -> Reply<KeyList> {
        let (manager, _) = admitted(request)?;
        let keys = manager.api_keys().await;
        reply(keys.map(|keys| KeyList {
            keys: keys.into_iter().map(listed).collect(),
        }))
    }

    async fn revoke_key(&self, request: Request<KeyName>) -> Reply<Empty> {
        let (manager, KeyName { id }) = admitted(request)?;
        done(manager.revoke_api_key(id).await)
    }

    async fn join(&self, request: Request<JoinRequest>) -> Reply<JoinReply> {
        reply(
            self.sign_worker(request.extensions().get().cloned(), request.into_inner())
                .await,
        )
    }
}
