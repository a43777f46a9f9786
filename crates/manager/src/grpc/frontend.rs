//! `flame.v1.Frontend`, the compatible API, in its 0.6 and 0.7 dialects.

use flame_core::{ErrorCode, SessionInfo, SessionSpec, TaskId};
use flame_wire::status::to_status;
use flame_wire::task_to_wire;
use flame_wire::v1::frontend_server::Frontend;
use flame_wire::v1::{
    self, Application, ApplicationList, ApplicationState, CloseSessionRequest, CreateSessionRequest,
    CreateTaskRequest, DeleteSessionRequest, ExecutorList, GetApplicationRequest, GetNodeRequest,
    GetNodeResponse, GetSessionRequest, GetTaskRequest, ListApplicationRequest, ListApplicationsRequest,
    ListExecutorRequest, ListNodesRequest, ListSessionRequest, ListSessionsRequest, ListTaskRequest,
    NodeList, OpenSessionRequest, RegisterApplicationRequest, ResumeSessionRequest, Session, SessionList,
    SuspendSessionRequest, Task, UnregisterApplicationRequest, UpdateApplicationRequest, WatchTaskRequest,
};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::admission::admitted;
use super::validate;
use crate::api::{Destination, Manager, SessionRef};

type Attempt<T> = std::result::Result<T, Status>;
type Reply<T> = Attempt<Response<T>>;
type Tasks = BoxStream<'static, Attempt<Task>>;

/// What a compatible client can receive, less room for the framing.
const COMPATIBLE_REPLY: usize = (4 << 20) - (64 << 10);

fn reply<T, M: From<T>>(result: flame_core::Result<T>) -> Reply<M> {
    result.map(|value| Response::new(value.into())).map_err(to_status)
}

fn into_all<T, M: From<T>>(values: flame_core::Result<Vec<T>>) -> Attempt<Vec<M>> {
    Ok(values.map_err(to_status)?.into_iter().map(Into::into).collect())
}

fn task_id(text: &str) -> Attempt<TaskId> {
    let number: i64 = text
        .parse()
        .map_err(|_| Status::invalid_argument("invalid task id"))?;
    Ok(number.max(0) as TaskId)
}

/// Published flamepy 0.6 knows no suspension, and sends a `batch_size` that it expects to be ignored.
#[derive(Clone, Copy)]
struct Quirks {
    is_old_python: bool,
}

impl Quirks {
    fn of<T>(request: &Request<T>) -> Self {
        let agent = request.metadata().get("user-agent");
        Self {
            is_old_python: agent.is_some_and(|agent| agent.as_bytes().starts_with(b"grpc-python")),
        }
    }

    fn spec(self, spec: v1::SessionSpec) -> Attempt<SessionSpec> {
        if spec.resreq.is_some_and(|resources| resources.gpu < 0) {
            return Err(Status::invalid_argument("the number of GPUs cannot be negative"));
        }
        Ok(v1::SessionSpec {
            batch_size: if self.is_old_python { 1 } else { spec.batch_size },
            ..spec
        }
        .into())
    }

    fn reply(self, session: flame_core::Result<SessionInfo>) -> Reply<Session> {
        let mut session = session.map_err(to_status)?;
        if self.is_old_python {
            session.suspension = None;
        }
        reply(Ok(session))
    }
}

/// A list that is too long to receive is no use, so common data goes first, then the oldest sessions.
fn session_list(mut sessions: Vec<Session>, large_reply: bool) -> Reply<SessionList> {
    let mut room = if large_reply {
        flame_wire::endpoint::MAX_MESSAGE / 2
    } else {
        COMPATIBLE_REPLY
    };
    if sessions
        .iter()
        .map(|session| session.encoded_len() + 4)
        .sum::<usize>()
        > room
    {
        for spec in sessions.iter_mut().filter_map(|session| session.spec.as_mut()) {
            spec.common_data = None;
        }
        sessions.retain(|session| {
            room = room.saturating_sub(session.encoded_len() + 4);
            room > 0
        });
    }
    Ok(Response::new(SessionList { sessions }))
}

/// The task's changes up to its end. 0.6 says nothing of a task that is still pending.
async fn follow(manager: Manager, request: WatchTaskRequest, tells_pending: bool) -> Attempt<Tasks> {
    let WatchTaskRequest {
        task_id: id,
        session_id,
    } = request;
    let watch = Manager::watch_task(&manager, &session_id, task_id(&id)?, false)
        .await
        .map_err(to_status)?;
    let current =
        (tells_pending || watch.task.state != flame_core::TaskState::Pending).then(|| Ok(watch.task.clone()));
    let changes = stream::try_unfold(watch, async |mut watch| {
        Ok(watch.changed().await?.then(|| (watch.task.clone(), watch)))
    });
    Ok(stream::iter(current)
        .chain(changes)
        .map_ok(move |task| task_to_wire(&session_id, task))
        .map_err(to_status)
        .boxed())
}

#[tonic::async_trait]
impl Frontend for Manager {
    type WatchTaskStream = Tasks;
    type WatchTasksStream = Tasks;
    type ListTaskStream = Tasks;
    type ListTasksStream = Tasks;

    async fn register_application(&self, request: Request<RegisterApplicationRequest>) -> Reply<v1::Result> {
        let (
            manager,
            RegisterApplicationRequest {
                name,
                application,
                owner,
            },
        ) = admitted(request)?;
        let spec = validate::application_spec(application).await.map_err(to_status)?;
        reply(Ok(
            Manager::register_application(&manager, name, spec, owner).await
        ))
    }

    async fn update_application(&self, request: Request<UpdateApplicationRequest>) -> Reply<v1::Result> {
        let (manager, UpdateApplicationRequest { name, application }) = admitted(request)?;
        let spec = validate::application_spec(application).await.map_err(to_status)?;
        reply(Ok(Manager::update_application(&manager, name, spec).await))
    }

    async fn unregister_application(
        &self,
        request: Request<UnregisterApplicationRequest>,
    ) -> Reply<v1::Result> {
        let (manager, UnregisterApplicationRequest { name }) = admitted(request)?;
        reply(Ok(Manager::unregister_application(&manager, name).await))
    }

    async fn get_application(&self, request: Request<GetApplicationRequest>) -> Reply<Application> {
        let (manager, GetApplicationRequest { name }) = admitted(request)?;
        reply(manager.application(name).await)
    }

    async fn list_application(&self, request: Request<ListApplicationRequest>) -> Reply<ApplicationList> {
        let (manager, _) = admitted(request)?;
        let applications = manager.applications().await;
        Ok(Response::new(ApplicationList {
            applications: into_all(applications)?,
        }))
    }

    async fn list_applications(&self, request: Request<ListApplicationsRequest>) -> Reply<ApplicationList> {
        // Every application is enabled.
        let wants_any = request.get_ref().state() == ApplicationState::Enabled;
        let all = self
            .list_application(request.map(|_| ListApplicationRequest {}))
            .await?;
        Ok(all.map(|list| {
            if wants_any {
                list
            } else {
                ApplicationList::default()
            }
        }))
    }

    async fn list_executor(&self, request: Request<ListExecutorRequest>) -> Reply<ExecutorList> {
        let (manager, _) = admitted(request)?;
        let instances = manager.instances().await;
        Ok(Response::new(ExecutorList {
            executors: into_all(instances)?,
        }))
    }

    async fn list_executors(&self, request: Request<ListExecutorRequest>) -> Reply<ExecutorList> {
        self.list_executor(request).await
    }

    async fn list_nodes(&self, request: Request<ListNodesRequest>) -> Reply<NodeList> {
        let (manager, _) = admitted(request)?;
        let nodes = manager.nodes().await;
        Ok(Response::new(NodeList {
            nodes: into_all(nodes)?,
        }))
    }

    async fn get_node(&self, request: Request<GetNodeRequest>) -> Reply<GetNodeResponse> {
        let (manager, GetNodeRequest { name }) = admitted(request)?;
        let nodes = manager.nodes().await.map_err(to_status)?;
        match nodes.into_iter().find(|node| node.spec.name == name) {
            Some(node) => Ok(Response::new(GetNodeResponse {
                node: Some(node.into()),
            })),
            None => Err(Status::not_found(format!("node <{name:.300}> not found"))),
        }
    }

    async fn create_session(&self, request: Request<CreateSessionRequest>) -> Reply<Session> {
        let quirks = Quirks::of(&request);
        let (manager, CreateSessionRequest { session_id, session }) = admitted(request)?;
        let spec =
            quirks.spec(session.ok_or_else(|| Status::invalid_argument("the session has no spec"))?)?;
        reply(Manager::create_session(&manager, session_id, spec).await)
    }

    async fn open_session(&self, request: Request<OpenSessionRequest>) -> Reply<Session> {
        let quirks = Quirks::of(&request);
        let (manager, OpenSessionRequest { session_id, session }) = admitted(request)?;
        let spec = session.map(|spec| quirks.spec(spec)).transpose()?;
        quirks.reply(Manager::open_session(&manager, session_id, spec).await)
    }

    async fn close_session(&self, request: Request<CloseSessionRequest>) -> Reply<Session> {
        let (manager, CloseSessionRequest { session_id, force }) = admitted(request)?;
        let close = Manager::close_session(&manager, SessionRef::Id(session_id.clone()), force);
        // Retention may remove it at once, so the store is asked only about one that was closed before.
        match close.await.map_err(to_status)? {
            Some(closed) => reply(Ok(closed)),
            None => reply(manager.session(session_id).await),
        }
    }

    async fn suspend_session(&self, request: Request<SuspendSessionRequest>) -> Reply<Session> {
        let (manager, SuspendSessionRequest { session_id }) = admitted(request)?;
        reply(manager.set_suspended(session_id, true).await)
    }

    async fn resume_session(&self, request: Request<ResumeSessionRequest>) -> Reply<Session> {
        let (manager, ResumeSessionRequest { session_id }) = admitted(request)?;
        reply(manager.set_suspended(session_id, false).await)
    }

    async fn delete_session(&self, request: Request<DeleteSessionRequest>) -> Reply<Session> {
        let (manager, DeleteSessionRequest { session_id }) = admitted(request)?;
        reply(Manager::delete_session(&manager, session_id).await)
    }

    async fn get_session(&self, request: Request<GetSessionRequest>) -> Reply<Session> {
        let quirks = Quirks::of(&request);
        let (manager, GetSessionRequest { session_id }) = admitted(request)?;
        quirks.reply(manager.session(session_id).await)
    }

    async fn list_session(&self, request: Request<ListSessionRequest>) -> Reply<SessionList> {
        let (manager, ListSessionRequest { large_reply }) = admitted(request)?;
        let sessions = manager.sessions().await.map_err(to_status)?.into_iter();
        session_list(
            sessions
                .map(|session| {
                    SessionInfo {
                        suspension: None,
                        ..session
                    }
                    .into()
                })
                .collect(),
            large_reply,
        )
    }

    async fn list_sessions(&self, request: Request<ListSessionsRequest>) -> Reply<SessionList> {
        let (
            manager,
            ListSessionsRequest {
                application,
                state,
                ids,
                large_reply,
            },
        ) = admitted(request)?;
        let application = application.filter(|name| !name.is_empty());
        let ids = std::collections::HashSet::<_>::from_iter(ids);
        let sessions = manager
            .sessions()
            .await
            .map_err(to_status)?
            .into_iter()
            .filter(|session| {
                application
                    .as_ref()
                    .is_none_or(|name| *name == session.spec.application)
                    && (ids.is_empty() || ids.contains(&session.id))
            });
        let has_state = |session: &Session| {
            state.is_none() || state == session.status.as_ref().map(|status| status.state)
        };
        session_list(
            sessions.map(Session::from).filter(has_state).collect(),
            large_reply,
        )
    }

    async fn create_task(&self, request: Request<CreateTaskRequest>) -> Reply<Task> {
        let (manager, CreateTaskRequest { task }) = admitted(request)?;
        let spec = task.ok_or_else(|| Status::invalid_argument("the task has no spec"))?;
        let destination = Destination::Existing(SessionRef::Id(spec.session_id.clone()));
        match manager
            .submit(destination, spec.input, spec.affinity, false)
            .await
        {
            Err(error) if error.code == ErrorCode::SessionClosed => Err(to_status(
                error.code.error("Cannot create task in closed session"),
            )),
            result => reply(result.map(|watch| task_to_wire(&spec.session_id, watch.task))),
        }
    }

    async fn get_task(&self, request: Request<GetTaskRequest>) -> Reply<Task> {
        let (manager, request) = admitted(request)?;
        let task = manager
            .task(&request.session_id, task_id(&request.task_id)?)
            .await;
        reply(task.map(|task| task_to_wire(&request.session_id, task)))
    }

    async fn watch_task(&self, request: Request<WatchTaskRequest>) -> Reply<Tasks> {
        let (manager, request) = admitted(request)?;
        follow(manager, request, false).await.map(Response::new)
    }

    async fn watch_tasks(&self, request: Request<Streaming<WatchTaskRequest>>) -> Reply<Tasks> {
        let proof = request.extensions().get().cloned();
        let (manager, requests) = admitted(request)?;
        let revoked = manager.clone().until_revoked(proof);
        let watches = requests.map_ok(move |request| {
            stream::once(follow(manager.clone(), request, true))
                .try_flatten()
                .boxed()
        });
        Ok(Response::new(
            watches.try_flatten_unordered(None).take_until(revoked).boxed(),
        ))
    }

    async fn list_task(&self, request: Request<ListTaskRequest>) -> Reply<Tasks> {
        let (manager, ListTaskRequest { session_id }) = admitted(request)?;
        let tasks = manager.tasks(session_id.clone()).await.map_err(to_status)?;
        Ok(Response::new(
            tasks
                .map_ok(move |task| task_to_wire(&session_id, task))
                .map_err(to_status)
                .boxed(),
        ))
    }

    async fn list_tasks(&self, request: Request<ListTaskRequest>) -> Reply<Tasks> {
        self.list_task(request).await
    }
}
