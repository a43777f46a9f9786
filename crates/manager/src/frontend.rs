//! `flame.v1.Frontend`, the compatible API.

use flame_core::{ErrorCode, SessionInfo, SessionSpec, TaskId};
use flame_wire::status::to_status;
use flame_wire::task_to_wire;
use flame_wire::v1::frontend_server::Frontend;
use flame_wire::v1::{self, *};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use prost::Message;
use tonic::{Request, Response, Status};

use crate::{Manager, validate};

type Reply<T> = std::result::Result<Response<T>, Status>;
type Tasks = BoxStream<'static, std::result::Result<Task, Status>>;

/// What a compatible client can receive, less room for the framing.
const COMPATIBLE_REPLY: usize = (4 << 20) - (64 << 10);

fn reply<T, M: From<T>>(result: flame_core::Result<T>) -> Reply<M> {
    result.map(|value| Response::new(value.into())).map_err(to_status)
}

fn into_all<T, M: From<T>>(values: flame_core::Result<Vec<T>>) -> std::result::Result<Vec<M>, Status> {
    Ok(values.map_err(to_status)?.into_iter().map(Into::into).collect())
}

fn task_id(text: &str) -> std::result::Result<TaskId, Status> {
    let number: i64 = text.parse().map_err(|_| Status::invalid_argument("invalid task id"))?;
    Ok(number.max(0) as TaskId)
}

fn session_spec(spec: v1::SessionSpec) -> std::result::Result<SessionSpec, Status> {
    if spec.resreq.is_some_and(|resources| resources.gpu < 0) {
        return Err(Status::invalid_argument("the number of GPUs cannot be negative"));
    }
    Ok(spec.into())
}

#[tonic::async_trait]
impl Frontend for Manager {
    type WatchTaskStream = Tasks;
    type ListTaskStream = Tasks;

    async fn register_application(&self, request: Request<RegisterApplicationRequest>) -> Reply<v1::Result> {
        let RegisterApplicationRequest { name, application, owner } = request.into_inner();
        let spec = validate::application_spec(application).await.map_err(to_status)?;
        reply(Ok(Manager::register_application(self, name, spec, owner).await))
    }

    async fn update_application(&self, request: Request<UpdateApplicationRequest>) -> Reply<v1::Result> {
        let UpdateApplicationRequest { name, application } = request.into_inner();
        let spec = validate::application_spec(application).await.map_err(to_status)?;
        reply(Ok(self.call(move |core, now| core.update_application(now, &name, spec)).await))
    }

    async fn unregister_application(
        &self,
        request: Request<UnregisterApplicationRequest>,
    ) -> Reply<v1::Result> {
        let name = request.into_inner().name;
        reply(Ok(self.call(move |core, now| core.unregister_application(now, &name)).await))
    }

    async fn get_application(&self, request: Request<GetApplicationRequest>) -> Reply<Application> {
        let name = request.into_inner().name;
        reply(self.call(move |core, _| core.application(&name)).await)
    }

    async fn list_application(&self, _: Request<ListApplicationRequest>) -> Reply<ApplicationList> {
        Ok(Response::new(ApplicationList {
            applications: into_all(self.call(|core, _| Ok(core.applications())).await)?,
        }))
    }

    async fn list_executor(&self, _: Request<ListExecutorRequest>) -> Reply<ExecutorList> {
        Ok(Response::new(ExecutorList {
            executors: into_all(self.call(|core, _| Ok(core.instances())).await)?,
        }))
    }

    async fn list_nodes(&self, _: Request<ListNodesRequest>) -> Reply<NodeList> {
        Ok(Response::new(NodeList { nodes: into_all(self.call(|core, now| Ok(core.nodes(now))).await)? }))
    }

    async fn get_node(&self, request: Request<GetNodeRequest>) -> Reply<GetNodeResponse> {
        let name = request.into_inner().name;
        let nodes = self.call(|core, now| Ok(core.nodes(now))).await.map_err(to_status)?;
        match nodes.into_iter().find(|node| node.spec.name == name) {
            Some(node) => Ok(Response::new(GetNodeResponse { node: Some(node.into()) })),
            None => Err(Status::not_found(format!("node <{name:.300}> not found"))),
        }
    }

    async fn create_session(&self, request: Request<CreateSessionRequest>) -> Reply<Session> {
        let CreateSessionRequest { session_id, session } = request.into_inner();
        let spec = session_spec(session.ok_or_else(|| Status::invalid_argument("the session has no spec"))?)?;
        reply(self.session_after(move |core, now| core.create_session(now, &session_id, spec)).await)
    }

    async fn open_session(&self, request: Request<OpenSessionRequest>) -> Reply<Session> {
        let OpenSessionRequest { session_id, session } = request.into_inner();
        let spec = session.map(session_spec).transpose()?;
        reply(self.session_after(move |core, now| core.open_session(now, &session_id, spec)).await)
    }

    async fn close_session(&self, request: Request<CloseSessionRequest>) -> Reply<Session> {
        let CloseSessionRequest { session_id, force } = request.into_inner();
        let id = session_id.clone();
        // Retention may remove it at once, so the store is asked only about one that was closed before.
        match self
            .call(move |core, now| core.close_session(now, core.session_key(&id)?, force))
            .await
            .transpose()
        {
            Some(closed) => reply(closed),
            None => reply(self.session(session_id).await),
        }
    }

    async fn delete_session(&self, request: Request<DeleteSessionRequest>) -> Reply<Session> {
        let last_view: SessionInfo =
            self.session(request.into_inner().session_id).await.map_err(to_status)?;
        let key = last_view.key;
        reply(self.call(move |core, _| core.delete_session(key)).await.map(|()| last_view))
    }

    async fn get_session(&self, request: Request<GetSessionRequest>) -> Reply<Session> {
        reply(self.session(request.into_inner().session_id).await)
    }

    async fn list_session(&self, request: Request<ListSessionRequest>) -> Reply<SessionList> {
        let mut room = if request.get_ref().large_reply {
            flame_wire::endpoint::MAX_MESSAGE / 2
        } else {
            COMPATIBLE_REPLY
        };
        let mut sessions: Vec<Session> = into_all(self.sessions().await)?;
        // A list that is too long to receive is no use, so common data goes first, then the oldest sessions.
        if sessions.iter().map(|session| session.encoded_len() + 4).sum::<usize>() > room {
            sessions
                .iter_mut()
                .filter_map(|session| session.spec.as_mut())
                .for_each(|spec| spec.common_data = None);
            sessions.retain(|session| {
                room = room.saturating_sub(session.encoded_len() + 4);
                room > 0
            });
        }
        Ok(Response::new(SessionList { sessions }))
    }

    async fn create_task(&self, request: Request<CreateTaskRequest>) -> Reply<Task> {
        let spec =
            request.into_inner().task.ok_or_else(|| Status::invalid_argument("the task has no spec"))?;
        let session_id = spec.session_id.clone();
        match self.submit(move |core, _| core.session_key(&session_id), spec.input, false).await {
            Err(error) if error.code == ErrorCode::SessionClosed => {
                Err(to_status(error.code.error("Cannot create task in closed session")))
            }
            result => reply(result.map(|watch| task_to_wire(&spec.session_id, watch.task))),
        }
    }

    async fn get_task(&self, request: Request<GetTaskRequest>) -> Reply<Task> {
        let request = request.into_inner();
        let task = self.task(&request.session_id, task_id(&request.task_id)?).await;
        reply(task.map(|task| task_to_wire(&request.session_id, task)))
    }

    async fn watch_task(&self, request: Request<WatchTaskRequest>) -> Reply<Tasks> {
        let WatchTaskRequest { task_id: id, session_id } = request.into_inner();
        let watch = Manager::watch_task(self, &session_id, task_id(&id)?, false).await.map_err(to_status)?;
        let current = (watch.task.state != flame_core::TaskState::Pending).then(|| Ok(watch.task.clone()));
        let changes = stream::try_unfold(watch, async |mut watch| {
            Ok(watch.changed().await?.then(|| (watch.task.clone(), watch)))
        });
        let tasks = stream::iter(current).chain(changes);
        Ok(Response::new(
            tasks.map_ok(move |task| task_to_wire(&session_id, task)).map_err(to_status).boxed(),
        ))
    }

    async fn list_task(&self, request: Request<ListTaskRequest>) -> Reply<Tasks> {
        let session_id = request.into_inner().session_id;
        let tasks = self.tasks(session_id.clone()).await.map_err(to_status)?;
        Ok(Response::new(
            tasks.map_ok(move |task| task_to_wire(&session_id, task)).map_err(to_status).boxed(),
        ))
    }
}
