//! `flame.native.v1.Engine`.

use flame_core::{Caller, Cluster, ErrorCode, Millis};
use flame_wire::native::engine_server::Engine;
use flame_wire::native::*;
use flame_wire::security::{Proof, Role};
use flame_wire::status::to_status;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use crate::authority::{Authority, DEFAULT_DAYS};
use crate::server::admitted;
use crate::{Manager, access, attachment};

type Reply<T> = Result<Response<T>, Status>;

fn reply<T>(result: flame_core::Result<T>) -> Reply<T> {
    result.map(Response::new).map_err(to_status)
}

fn done(result: flame_core::Result<()>) -> Reply<Empty> {
    reply(result.map(|()| Empty {}))
}

impl Manager {
    async fn administer<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Cluster, Millis) -> flame_core::Result<T> + Send + 'static,
    ) -> flame_core::Result<T> {
        self.caller.must_be_administrator()?;
        self.call(|core, _, now| act(core, now)).await
    }

    async fn sign_worker(&self, proof: Option<Proof>, request: JoinRequest) -> flame_core::Result<JoinReply> {
        self.check_join_token(&proof.unwrap_or(Proof::Owner)).await?;
        let key_file = self.fixed.ca_key_file.as_deref().ok_or_else(|| {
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
        let client = manager.client_id(client);
        Ok(Response::new(attachment::attach(manager, client, proof, inbox).boxed()))
    }

    async fn describe(&self, request: Request<Empty>) -> Reply<ClusterStatus> {
        let (manager, _) = admitted(request)?;
        let is_administrator = manager.caller.is_administrator();
        let activity = Some(manager.activity().await.map_err(to_status)?)
            .filter(|_| is_administrator)
            .unwrap_or_default();
        Ok(Response::new(ClusterStatus {
            name: manager.name().into(),
            version: flame_wire::VERSION.into(),
            cache_endpoint: manager.cache_endpoint().map(Into::into),
            open_sessions: activity.open_sessions as u64,
            clients: activity.clients as u64,
            oldest_protocol: 1,
            newest_protocol: flame_wire::CLIENT_PROTOCOL,
            is_administrator,
            can_grow: manager.fixed.has_provisioner,
        }))
    }

    async fn cancel_task(&self, request: Request<TaskName>) -> Reply<Empty> {
        let (manager, TaskName { session_id, task }) = admitted(request)?;
        done(Manager::cancel_task(&manager, &session_id, task).await)
    }

    async fn withdraw_tasks(&self, request: Request<WithdrawRequest>) -> Reply<Withdrawal> {
        let (manager, WithdrawRequest { session_id, tasks }) = admitted(request)?;
        let withdrawal = Manager::withdraw_tasks(&manager, session_id, tasks).await.map_err(to_status)?;
        Ok(Response::new(Withdrawal { cancelled: withdrawal.cancelled, undecided: withdrawal.undecided }))
    }

    async fn keep_alive(&self, request: Request<SessionName>) -> Reply<Empty> {
        let (manager, SessionName { session_id }) = admitted(request)?;
        done(
            manager
                .call(move |core, caller, now| core.keep_alive(now, core.session_for(caller, &session_id)?))
                .await,
        )
    }

    async fn drain(&self, request: Request<DrainRequest>) -> Reply<Empty> {
        let (manager, DrainRequest { node, draining }) = admitted(request)?;
        done(manager.administer(move |core, now| core.set_draining(now, &node, draining)).await)
    }

    async fn explain(&self, request: Request<SessionName>) -> Reply<Explanation> {
        let (manager, SessionName { session_id }) = admitted(request)?;
        reply(manager.why_waiting(session_id).await.map(|reason| Explanation { reason }))
    }

    async fn read_logs(&self, request: Request<LogsRequest>) -> Reply<LogPage> {
        let (manager, LogsRequest { session_id, after }) = admitted(request)?;
        let (chunks, position) = manager.logs(&session_id, after).await.map_err(to_status)?;
        Ok(Response::new(LogPage { logs: chunks.into_iter().map(Into::into).collect(), position }))
    }

    async fn identify(&self, request: Request<Empty>) -> Reply<Identity> {
        let Caller { tenant, confinement } = admitted(request)?.0.caller;
        Ok(Response::new(Identity {
            tenant: tenant.to_string(),
            isolated_application: confinement.map(|it| it.application),
        }))
    }

    async fn create_key(&self, request: Request<CreateKeyRequest>) -> Reply<NewKey> {
        let (manager, request) = admitted(request)?;
        reply(Manager::create_key(&manager, request).await)
    }

    async fn list_keys(&self, request: Request<Empty>) -> Reply<KeyList> {
        let keys = admitted(request)?.0.administer(|core, now| Ok(core.api_keys(now))).await;
        reply(keys.map(|keys| KeyList { keys: keys.into_iter().map(access::listed).collect() }))
    }

    async fn revoke_key(&self, request: Request<KeyName>) -> Reply<Empty> {
        let (manager, KeyName { id }) = admitted(request)?;
        done(manager.administer(move |core, _| core.revoke_api_key(&id)).await)
    }

    async fn join(&self, request: Request<JoinRequest>) -> Reply<JoinReply> {
        reply(self.sign_worker(request.extensions().get().cloned(), request.into_inner()).await)
    }
}
