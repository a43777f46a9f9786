//! Tasks, as HTTP clients see them.

use flame_core::{ErrorCode, Status, TaskId, TaskState};
use flame_manager::TaskWatch;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use utoipa::ToSchema;

use super::apps::{App, DEFAULT_FUNCTION};
use super::{Gateway, sessions, warm};
use crate::http::problem::{Code, Problem};
use crate::http::reply::{Data, Path, Reply, data, one_line, time};

const PREFIX: &str = "task_";
const QUEUED: u8 = 2;
const RUNNING: u8 = 7;
const CANCELLING: u8 = 8;
const COMPLETED: u8 = 10;
const FAILED: u8 = 11;
const CANCELLED: u8 = 12;

/// The input of a deployed app's task, as `flamepy.lease.host` reads it.
#[derive(Serialize, Deserialize)]
pub struct Call<'a> {
    pub function: String,
    #[serde(borrow)]
    pub input: &'a RawValue,
    /// If the function is missing or refuses the input, complete with null: the caller only wants a session.
    pub optional: bool,
    /// Where the URLs of output files begin.
    pub origin: String,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Task)]
pub struct TaskView {
    id: String,
    /// 2 queued, 7 running, 8 cancelling, 10 completed, 11 failed, 12 cancelled.
    status: u8,
    app_id: String,
    app_version_id: String,
    function: String,
    #[schema(value_type = Value)]
    input: Option<Box<RawValue>>,
    /// The result or, while it runs, what it last yielded.
    #[schema(value_type = Value)]
    output: Option<Box<RawValue>>,
    error: Option<String>,
    logs: Vec<String>,
    session_id: Option<String>,
    worker_id: Option<String>,
    created_at: String,
    updated_at: String,
}

#[derive(Serialize, ToSchema)]
pub struct TaskStatus {
    id: String,
    status: u8,
    updated_at: String,
}

pub fn task_id(session_id: &str, task: TaskId) -> String {
    format!("{PREFIX}{session_id}_{task}")
}

/// A task that is being followed, with what is needed to describe it.
pub struct Followed {
    pub app: App,
    pub watch: TaskWatch,
}

impl Followed {
    pub async fn find(gateway: &Gateway, id: &str) -> Result<Self, Problem> {
        let missing = || Code::NotFound.because(format!("there is no task {id:.200}"));
        let (session_id, number) = id
            .strip_prefix(PREFIX)
            .and_then(|rest| rest.rsplit_once('_'))
            .ok_or_else(missing)?;
        let is_ours = [sessions::PREFIX, warm::PREFIX]
            .iter()
            .any(|prefix| session_id.starts_with(prefix));
        if !is_ours {
            return Err(missing());
        }
        let number = number.parse().map_err(|_| missing())?;
        let found = async {
            let watch = gateway.manager.watch_task(session_id, number, true).await?;
            let session = gateway.manager.session(session_id.into()).await?;
            flame_core::Result::<_>::Ok(Self {
                app: App::of_session(gateway, &session.spec.application).await?,
                watch,
            })
        };
        found.await.map_err(|error| {
            if error.code == ErrorCode::NotFound {
                missing()
            } else {
                error.into()
            }
        })
    }

    pub fn describe(&self) -> TaskView {
        let task = &self.watch.task;
        let worker_id = sessions::worker_id(&self.watch.session_id);
        let input = task.input.as_deref().unwrap_or_default();
        let (function, input) = match serde_json::from_slice::<Call>(input) {
            Ok(call) if self.app.is_deployed() => (call.function, call.input.get().as_bytes()),
            _ => (DEFAULT_FUNCTION.into(), input),
        };
        let (status, output, error) = match &task.ended {
            None if task.state == TaskState::Pending => (QUEUED, None, None),
            None if self.watch.is_cancelling => (CANCELLING, self.watch.partial.as_deref(), None),
            None => (RUNNING, self.watch.partial.as_deref(), None),
            Some((_, outcome)) => {
                let message = outcome.message.as_deref().unwrap_or_default();
                match outcome.status {
                    Status::Succeeded => (COMPLETED, outcome.output.as_deref(), None),
                    Status::Cancelled => (CANCELLED, None, None),
                    Status::Crashed | Status::Lost => (FAILED, None, Some(format!("WORKER_LOST: {message}"))),
                    Status::Failed | Status::TimedOut | Status::SetupFailed => {
                        (FAILED, None, Some(message.into()))
                    }
                }
            }
        };
        // An ordinary application may answer with anything; what is not JSON is shown as text.
        let as_json = |bytes| one_line(bytes).or_else(|| to_raw_value(&String::from_utf8_lossy(bytes)).ok());
        TaskView {
            id: task_id(&self.watch.session_id, task.id),
            status,
            app_id: self.app.id(),
            app_version_id: self.app.version(),
            function,
            input: one_line(input),
            output: output.and_then(as_json),
            error,
            logs: Vec::new(),
            session_id: worker_id.as_ref().map(|_| self.watch.session_id.clone()),
            worker_id,
            created_at: time(task.created),
            updated_at: time(task.ended.as_ref().map_or(task.created, |(at, _)| *at)),
        }
    }
}

/// A task as it is now.
#[utoipa::path(
    get,
    path = "/tasks/{id}",
    operation_id = "get_task",
    params(("id" = String, Path)),
    responses((status = 200, body = Data<TaskView>), (status = "default", body = Problem)),
)]
pub async fn get(gateway: Gateway, Path(id): Path<String>) -> Reply<TaskView> {
    data(Followed::find(&gateway, &id).await?.describe())
}

/// A task's status alone, for polling.
#[utoipa::path(
    get,
    path = "/tasks/{id}/status",
    params(("id" = String, Path)),
    responses((status = 200, body = Data<TaskStatus>), (status = "default", body = Problem)),
)]
pub async fn status(gateway: Gateway, Path(id): Path<String>) -> Reply<TaskStatus> {
    let TaskView {
        id,
        status,
        updated_at,
        ..
    } = Followed::find(&gateway, &id).await?.describe();
    data(TaskStatus {
        id,
        status,
        updated_at,
    })
}

/// Stops a task. One that has not stopped after five seconds is killed, which ends its session.
#[utoipa::path(
    post,
    path = "/tasks/{id}/cancel",
    params(("id" = String, Path)),
    responses((status = 200, body = Data<TaskView>), (status = "default", body = Problem)),
)]
pub async fn cancel(gateway: Gateway, Path(id): Path<String>) -> Reply<TaskView> {
    let task = Followed::find(&gateway, &id).await?;
    gateway
        .manager
        .cancel_task(&task.watch.session_id, task.watch.task.id)
        .await?;
    get(gateway, Path(id)).await
}
