//! Applications, sessions, nodes and single tasks.

mod map;
mod objects;
mod session;

use std::sync::Arc;
use std::time::{Duration, Instant};

use flame_cache_client::CacheClient;
use flame_core::{
    Application, ApplicationSpec, ErrorCode, InstanceInfo, LogChunk, MAX_WITHDRAWN, NodeInfo, Payload,
    Result, SessionInfo, SessionNumber, SessionSpec, TaskId, TaskInfo, check_payload, payload_size,
};
use flame_wire::native::{DrainRequest, LogsRequest, SessionName, TaskName, WithdrawRequest};
use flame_wire::status::from_status;
use flame_wire::{task_from_wire, v1};
use futures_util::{Stream, TryStreamExt};
use tokio::task::AbortHandle;

pub use self::objects::Objects;
pub use self::session::{Session, Task};
use crate::connection::{ConnectOptions, Connection, RETRY_PAUSE, Rpc};
use crate::link::{Delivery, Lane, Link, client_closed};
use crate::service::lending::Lending;

/// A task whose worker has not given it back by then is taken to have started.
const RECALL_PATIENCE: Duration = Duration::from_secs(5);
const RECALL_PAUSE: Duration = Duration::from_millis(1);

/// A connection to a cluster. It is cheap to clone, and reconnects by itself.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    connection: Arc<Connection>,
    link: Arc<Link>,
    link_task: AbortHandle,
    cache: CacheClient,
    cache_endpoint: Option<String>,
    is_administrator: bool,
    can_grow: bool,
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.link_task.abort();
        self.link.fail_all(&client_closed());
    }
}

/// Calls one method until the manager answers. It must be harmless to repeat.
macro_rules! call {
    ($client:expr, $service:ident.$method:ident($request:expr)) => {{
        let request = &$request;
        $client
            .0
            .connection
            .call(|rpc, _| async move { rpc.$service().$method(request.clone()).await })
            .await
    }};
}

fn into_all<M: Into<T>, T>(messages: Vec<M>) -> Vec<T> {
    messages.into_iter().map(Into::into).collect()
}

/// A name for a session: the prefix, a dash and six letters or digits.
fn short_name(prefix: &str) -> String {
    let mut random = fastrand::Rng::with_seed(uuid::Uuid::new_v4().as_u64_pair().1);
    format!(
        "{prefix}-{}",
        std::iter::repeat_with(|| random.alphanumeric())
            .take(6)
            .collect::<String>()
    )
}

impl Client {
    /// Connects to `FLAME_ENDPOINT`, else to the endpoint in `~/.flame/flame.yaml`, else to this
    /// user's local cluster, which it starts if need be.
    pub async fn connect() -> Result<Self> {
        Self::connect_with(ConnectOptions::default()).await
    }

    pub async fn connect_to(endpoint: &str) -> Result<Self> {
        Self::connect_with(ConnectOptions {
            endpoint: Some(endpoint.into()),
            ..Default::default()
        })
        .await
    }

    pub async fn connect_with(options: ConnectOptions) -> Result<Self> {
        let (connection, status) = Connection::open(options).await?;
        let cache_endpoint = connection.config.cache_endpoint.clone().or(status.cache_endpoint);
        let cache = CacheClient::new(connection.config.for_cache(connection.credentials.clone()));
        let connection = Arc::new(connection);
        let link = Arc::new(Link::new());
        let link_task = tokio::spawn(link.clone().run(connection.clone())).abort_handle();
        Ok(Self(Arc::new(Inner {
            connection,
            link,
            link_task,
            cache,
            is_administrator: status.is_administrator,
            can_grow: status.can_grow,
            cache_endpoint,
        })))
    }

    pub fn endpoint(&self) -> String {
        self.0.connection.rpc().address.url("http")
    }

    /// Whether this is the user's local cluster, found with no endpoint configured, and used as its
    /// administrator.
    pub fn is_local(&self) -> bool {
        self.0.connection.local.is_some() && self.0.is_administrator
    }

    /// Whether a provisioner adds workers when there is work for them.
    #[doc(hidden)]
    pub fn can_grow(&self) -> bool {
        self.0.can_grow
    }

    #[doc(hidden)]
    pub fn rpc(&self) -> Rpc {
        self.0.connection.rpc()
    }

    #[doc(hidden)]
    pub fn credentials(&self) -> &flame_wire::security::Credentials {
        &self.0.connection.credentials
    }

    /// The object cache: the configured one, else the cluster's.
    pub fn objects(&self) -> Result<Objects> {
        let missing = || {
            ErrorCode::InvalidConfig
                .error("Cache endpoint not configured: set cache.endpoint or FLAME_CACHE_ENDPOINT")
        };
        Ok(Objects::new(
            self.0.cache.clone(),
            self.0.cache_endpoint.clone().ok_or_else(missing)?,
        ))
    }

    pub async fn register_application(&self, name: &str, spec: ApplicationSpec) -> Result<()> {
        self.register(name, spec, None).await
    }

    /// Registers an application that is removed, with its sessions, soon after this client is gone.
    pub async fn register_owned_application(&self, name: &str, spec: ApplicationSpec) -> Result<()> {
        self.register(name, spec, Some(self.0.link.client)).await
    }

    pub async fn update_application(&self, name: &str, spec: ApplicationSpec) -> Result<()> {
        let request = v1::UpdateApplicationRequest {
            name: name.into(),
            application: Some(spec.into()),
        };
        call!(self, frontend.update_application(request))?.into_result()
    }

    /// Registers the application, or updates it if it exists and differs.
    pub async fn put_application(&self, name: &str, spec: ApplicationSpec) -> Result<()> {
        match self.register_application(name, spec.clone()).await {
            Err(error) if error.code != ErrorCode::AlreadyExists => Err(error),
            // Secrets cannot be read back, so a spec that has any counts as changed.
            Err(_) if self.application(name).await?.spec != spec.clone().with_defaults() => {
                self.update_application(name, spec).await
            }
            Ok(()) | Err(_) => Ok(()),
        }
    }

    pub async fn unregister_application(&self, name: &str) -> Result<()> {
        let request = &v1::UnregisterApplicationRequest { name: name.into() };
        let unregister = |rpc: Rpc, again| async move {
            Ok(rpc
                .frontend()
                .unregister_application(request.clone())
                .await?
                .map(|reply| (reply.into_result(), again)))
        };
        match self.0.connection.call(unregister).await? {
            (Err(error), true) if error.code == ErrorCode::NotFound => Ok(()),
            (result, _) => result,
        }
    }

    pub async fn application(&self, name: &str) -> Result<Application> {
        call!(
            self,
            frontend.get_application(v1::GetApplicationRequest { name: name.into() })
        )
        .map(Into::into)
    }

    pub async fn applications(&self) -> Result<Vec<Application>> {
        Ok(into_all(
            call!(self, frontend.list_application(v1::ListApplicationRequest {}))?.applications,
        ))
    }

    pub async fn nodes(&self) -> Result<Vec<NodeInfo>> {
        Ok(into_all(
            call!(self, frontend.list_nodes(v1::ListNodesRequest {}))?.nodes,
        ))
    }

    /// A draining node gets no new work. Its running tasks and its leases go on to their end.
    pub async fn set_draining(&self, node: &str, draining: bool) -> Result<()> {
        call!(
            self,
            engine.drain(DrainRequest {
                node: node.into(),
                draining
            })
        )
        .map(drop)
    }

    pub async fn instances(&self) -> Result<Vec<InstanceInfo>> {
        Ok(into_all(
            call!(self, frontend.list_executor(v1::ListExecutorRequest {}))?.executors,
        ))
    }

    /// Creates a session with an id made from its application's name.
    pub async fn create_session(&self, spec: SessionSpec) -> Result<Session> {
        self.create_session_named(&short_name(&spec.application), spec)
            .await
    }

    pub async fn create_session_named(&self, id: &str, spec: SessionSpec) -> Result<Session> {
        check_payload("the session's common data", payload_size(&spec.common_data))?;
        let spec = &v1::SessionSpec::from(spec);
        let create = |rpc: Rpc, again| async move {
            let session_id = id.into();
            let session = Some(spec.clone());
            if again {
                rpc.frontend()
                    .open_session(v1::OpenSessionRequest { session_id, session })
                    .await
            } else {
                rpc.frontend()
                    .create_session(v1::CreateSessionRequest { session_id, session })
                    .await
            }
        };
        Ok(Session::new(
            self.clone(),
            self.0.connection.call(create).await?.into(),
        ))
    }

    /// Joins an open session. With a spec, it creates a missing one, and checks that an existing one matches.
    pub async fn open_session(&self, id: &str, spec: Option<SessionSpec>) -> Result<Session> {
        let request = v1::OpenSessionRequest {
            session_id: id.into(),
            session: spec.map(Into::into),
        };
        Ok(Session::new(
            self.clone(),
            call!(self, frontend.open_session(request))?.into(),
        ))
    }

    pub async fn session(&self, id: &str) -> Result<SessionInfo> {
        call!(
            self,
            frontend.get_session(v1::GetSessionRequest {
                session_id: id.into()
            })
        )
        .map(Into::into)
    }

    /// Open sessions, then closed ones from the latest.
    pub async fn sessions(&self) -> Result<Vec<SessionInfo>> {
        Ok(into_all(
            call!(
                self,
                frontend.list_sessions(v1::ListSessionsRequest {
                    large_reply: true,
                    ..Default::default()
                })
            )?
            .sessions,
        ))
    }

    /// Cancels the session's unfinished tasks. Without `force`, it refuses while one is running.
    pub async fn close_session(&self, id: &str, force: bool) -> Result<SessionInfo> {
        call!(
            self,
            frontend.close_session(v1::CloseSessionRequest {
                session_id: id.into(),
                force
            })
        )
        .map(Into::into)
    }

    pub async fn suspend_session(&self, id: &str) -> Result<SessionInfo> {
        call!(
            self,
            frontend.suspend_session(v1::SuspendSessionRequest {
                session_id: id.into()
            })
        )
        .map(Into::into)
    }

    pub async fn resume_session(&self, id: &str) -> Result<SessionInfo> {
        call!(
            self,
            frontend.resume_session(v1::ResumeSessionRequest {
                session_id: id.into()
            })
        )
        .map(Into::into)
    }

    /// Removes a closed session and its tasks.
    pub async fn delete_session(&self, id: &str) -> Result<SessionInfo> {
        call!(
            self,
            frontend.delete_session(v1::DeleteSessionRequest {
                session_id: id.into()
            })
        )
        .map(Into::into)
    }

    /// Starts a lease's idle time again.
    pub async fn keep_alive(&self, session_id: &str) -> Result<()> {
        call!(
            self,
            engine.keep_alive(SessionName {
                session_id: session_id.into()
            })
        )
        .map(drop)
    }

    /// What keeps the session's queued tasks from starting, if any are queued.
    pub async fn why_waiting(&self, session_id: &str) -> Result<Option<String>> {
        Ok(call!(
            self,
            engine.explain(SessionName {
                session_id: session_id.into()
            })
        )?
        .reason)
    }

    /// A page of what the session's instances printed, and the position to ask for the next with. Start at 0.
    pub async fn logs(&self, session_id: &str, after: u64) -> Result<(Vec<LogChunk>, u64)> {
        let page = call!(
            self,
            engine.read_logs(LogsRequest {
                session_id: session_id.into(),
                after
            })
        )?;
        Ok((
            page.logs
                .into_iter()
                .map(|log| log.into_chunk(session_id))
                .collect(),
            page.position,
        ))
    }

    /// Submits one task and waits until it is durable. [`Session::submit`] is far faster for many.
    pub async fn create_task(&self, session_id: &str, input: Payload) -> Result<TaskInfo> {
        self.create_task_near(session_id, input, Vec::new()).await
    }

    #[doc(hidden)]
    pub async fn create_task_near(
        &self,
        session_id: &str,
        input: Payload,
        affinity: Vec<bytes::Bytes>,
    ) -> Result<TaskInfo> {
        check_payload("the task's input", payload_size(&input))?;
        let request = &v1::CreateTaskRequest {
            task: Some(v1::TaskSpec {
                session_id: session_id.into(),
                input,
                output: None,
                affinity,
            }),
        };
        let create = |rpc: Rpc, _| async move { rpc.frontend().create_task(request.clone()).await };
        self.0
            .connection
            .call_within(self.0.connection.patience, false, create)
            .await
            .map(task_from_wire)
    }

    pub async fn task(&self, session_id: &str, id: TaskId) -> Result<TaskInfo> {
        call!(
            self,
            frontend.get_task(v1::GetTaskRequest {
                task_id: id.to_string(),
                session_id: session_id.into()
            })
        )
        .map(task_from_wire)
    }

    /// The tasks that the session has now, in order.
    pub async fn tasks(
        &self,
        session_id: &str,
    ) -> Result<impl Stream<Item = Result<TaskInfo>> + Send + use<>> {
        let tasks = call!(
            self,
            frontend.list_task(v1::ListTaskRequest {
                session_id: session_id.into()
            })
        )?;
        Ok(tasks.map_ok(task_from_wire).map_err(from_status))
    }

    /// The task each time its state changes, up to its end.
    pub fn watch_task(
        &self,
        session_id: &str,
        id: TaskId,
    ) -> impl Stream<Item = Result<TaskInfo>> + Send + use<> {
        let request = v1::WatchTaskRequest {
            task_id: id.to_string(),
            session_id: session_id.into(),
        };
        let start = Some((self.clone(), request, None));
        futures_util::stream::try_unfold(start, async |state| {
            let Some((client, request, mut stream)) = state else {
                return Ok(None);
            };
            let _lending = Lending::begin();
            loop {
                let mut updates: tonic::Streaming<v1::Task> = match stream.take() {
                    Some(updates) => updates,
                    None => call!(client, frontend.watch_task(request))?,
                };
                match updates.message().await.map_err(from_status) {
                    Ok(Some(task)) => {
                        let task = task_from_wire(task);
                        let rest = task.ended.is_none().then_some((client, request, Some(updates)));
                        return Ok(Some((task, rest)));
                    }
                    Err(error) if error.code != ErrorCode::Unavailable => return Err(error),
                    Ok(None) | Err(_) => tokio::time::sleep(RETRY_PAUSE).await,
                }
            }
        })
    }

    /// Stops a task: it is interrupted, and killed if it has not ended in five seconds.
    pub async fn cancel_task(&self, session_id: &str, id: TaskId) -> Result<()> {
        call!(
            self,
            engine.cancel_task(TaskName {
                session_id: session_id.into(),
                task: id
            })
        )
        .map(drop)
    }

    /// Cancels those of the tasks that have not started, and returns them.
    #[doc(hidden)]
    pub async fn withdraw_tasks(&self, session_id: &str, mut ids: Vec<TaskId>) -> Result<Vec<TaskId>> {
        let mut cancelled = Vec::new();
        let mut give_up = None;
        while !ids.is_empty() && give_up.is_none_or(|at| Instant::now() < at) {
            let mut undecided = Vec::new();
            for chunk in ids.chunks(MAX_WITHDRAWN) {
                let request = WithdrawRequest {
                    session_id: session_id.into(),
                    tasks: chunk.into(),
                };
                let withdrawal = call!(self, engine.withdraw_tasks(request))?;
                cancelled.extend(withdrawal.cancelled);
                undecided.extend(withdrawal.undecided);
            }
            ids = undecided;
            if !ids.is_empty() {
                give_up.get_or_insert(Instant::now() + RECALL_PATIENCE);
                tokio::time::sleep(RECALL_PAUSE).await;
            }
        }
        Ok(cancelled)
    }

    /// Waits until every task submitted through this client so far is durable.
    pub async fn flush(&self) {
        self.0.link.flush(None).await;
    }

    #[doc(hidden)]
    pub async fn flush_session(&self, number: Option<SessionNumber>) {
        self.0.link.flush(number).await;
    }

    #[doc(hidden)]
    pub fn lane(
        &self,
        session: &SessionInfo,
        logs: bool,
        sink: impl FnMut(Delivery) + Send + 'static,
    ) -> Lane {
        Lane::open(&self.0.link, session, logs, Box::new(sink))
    }

    async fn register(&self, name: &str, spec: ApplicationSpec, owner: Option<u64>) -> Result<()> {
        let request = &v1::RegisterApplicationRequest {
            name: name.into(),
            application: Some(spec.clone().into()),
            owner,
        };
        let register = |rpc: Rpc, again| async move {
            Ok(rpc
                .frontend()
                .register_application(request.clone())
                .await?
                .map(|reply| (reply.into_result(), again)))
        };
        match self.0.connection.call(register).await? {
            (Err(_), true)
                if self
                    .application(name)
                    .await
                    .is_ok_and(|ours| ours.spec == spec.with_defaults().without_secrets()) =>
            {
                Ok(())
            }
            (result, _) => result,
        }
    }
}
