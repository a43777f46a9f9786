//! `POST /apps/run`.

use axum::body::Body;
use axum::http::HeaderMap;
use flame_core::{Payload, SessionInfo, SessionSpec};
use flame_manager::{Applications, Destination, SessionRef};
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::apps::{App, AppName, DEFAULT_FUNCTION};
use super::tasks::{Call, Followed, TaskView};
use super::{Gateway, files, sessions, warm};
use crate::http::problem::{Code, Problem};
use crate::http::reply::{BaseUrl, Data, Reply, data, random_name, read_json};

const DEFAULT_TIMEOUT: u64 = 60;
const TIMEOUTS: std::ops::RangeInclusive<u64> = 1..=3600;

#[derive(Deserialize, ToSchema)]
pub struct RunRequest {
    /// `[namespace/]name[@version][:function]`.
    app: String,
    /// The default is `{}`.
    #[schema(value_type = Option<Value>)]
    input: Option<Box<RawValue>>,
    /// The default is `run`.
    #[schema(value_type = Option<String>)]
    function: Option<Value>,
    /// Values for the app's `setup`.
    #[schema(value_type = Option<Object>)]
    setup: Option<serde_json::Map<String, Value>>,
    /// `new` opens a session, and an id continues one. Without it, the call is stateless.
    session: Option<String>,
    /// Idle seconds after which a new session expires.
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 3600, default = 60)]
    session_timeout: Option<Value>,
    /// If these workers are all leased to other sessions, the call is refused.
    workers: Option<Vec<String>>,
    /// Answer when the task has finished, not at once.
    wait: Option<bool>,
}

enum Target {
    Stateless,
    New { idle_seconds: u64 },
    Existing(Box<SessionInfo>),
}

/// Runs a function of an app.
#[utoipa::path(
    post,
    path = "/apps/run",
    request_body = RunRequest,
    responses((status = 200, body = Data<TaskView>), (status = "default", body = Problem)),
)]
pub async fn run(
    gateway: Gateway,
    BaseUrl(origin): BaseUrl,
    headers: HeaderMap,
    body: Body,
) -> Reply<TaskView> {
    let mut request: RunRequest = read_json(&headers, body).await?;
    let wanted = AppName::parse(&request.app);
    let named_function = request.take_function()?;
    let target = request.target(&gateway).await?;
    let app = resolve(&gateway, wanted.clone(), &target).await?;

    let only_opens = matches!(target, Target::New { .. })
        && named_function.as_deref() == Some(DEFAULT_FUNCTION)
        && request.has_no_input();
    let function = named_function
        .or(wanted.function)
        .unwrap_or_else(|| DEFAULT_FUNCTION.into());
    if !only_opens && !app.functions().contains(&function.as_str()) {
        let name = app.name();
        let known = app.functions().join(", ");
        return Err(Code::InvalidRequest.because(format!(
            "app <{name}> has no function <{function:.200}>; it has {known}"
        )));
    }
    check_workers(&gateway, request.workers.take().unwrap_or_default(), &target).await?;

    let empty = to_raw_value(&json!({})).unwrap_or_default();
    let input = request.input.as_deref().unwrap_or(&empty);
    let payload = if app.is_deployed() {
        let call = Call {
            function,
            input,
            optional: only_opens,
            origin: files::base_url(&gateway, &origin),
        };
        serde_json::to_vec(&call).unwrap_or_default()
    } else {
        input.get().into()
    };
    let spec = SessionSpec {
        common_data: common_data(&gateway, &app, request.setup),
        resources: app.resources(),
        ..SessionSpec::new(&app.0.name)
    };
    let mut task = submit(&gateway, app, target, spec, Some(payload.into())).await?;
    if request.wait == Some(true) {
        task.watch.until_ended().await?;
    }
    data(task.describe())
}

impl RunRequest {
    fn has_no_input(&self) -> bool {
        self.input.as_ref().is_none_or(|input| {
            input
                .get()
                .split_whitespace()
                .flat_map(str::chars)
                .eq("{}".chars())
        })
    }

    /// `session.call({...})` in the published Python client sends the input in the function's place.
    fn take_function(&mut self) -> Result<Option<String>, Problem> {
        match self.function.take() {
            None => Ok(None),
            Some(Value::String(name)) if name.is_empty() => Ok(None),
            Some(Value::String(name)) => Ok(Some(name)),
            Some(input @ Value::Object(_)) if self.has_no_input() => {
                self.input = to_raw_value(&input).ok();
                Ok(None)
            }
            Some(_) => Err(Code::InvalidRequest.because("function must be a function's name")),
        }
    }

    async fn target(&self, gateway: &Gateway) -> Result<Target, Problem> {
        match (self.session.as_deref(), &self.session_timeout) {
            (Some("new"), None) => Ok(Target::New {
                idle_seconds: DEFAULT_TIMEOUT,
            }),
            (Some("new"), Some(timeout)) => {
                match timeout.as_u64().filter(|seconds| TIMEOUTS.contains(seconds)) {
                    Some(idle_seconds) => Ok(Target::New { idle_seconds }),
                    None => Err(Code::Validation
                        .because("session_timeout must be a whole number of seconds from 1 to 3600")),
                }
            }
            (_, Some(_)) => {
                Err(Code::Validation.because("session_timeout goes only with \"session\": \"new\""))
            }
            (None, None) => Ok(Target::Stateless),
            (Some(id), None) => Ok(Target::Existing(Box::new(
                sessions::find_active(gateway, id).await?,
            ))),
        }
    }
}

/// In a session, a wrong app or version is a mismatch even if nothing is deployed under that name.
async fn resolve(gateway: &Gateway, wanted: AppName, target: &Target) -> Result<App, Problem> {
    let Target::Existing(session) = target else {
        return Ok(gateway
            .manager
            .search_applications(move |all| App::find(all, &wanted))
            .await?);
    };
    let application = session.spec.application.clone();
    let both = move |applications: &Applications| {
        let bound = App(applications.get(&application)?);
        let current = App::find(applications, &bound.unpinned()).ok();
        Ok((current.map(|app| app.version()), bound))
    };
    let (current_version, bound) = gateway.manager.search_applications(both).await?;
    let id = &session.id;
    let name = bound.name();
    let version = bound.version();
    if !bound.answers_to(&wanted) {
        return Err(Code::AppMismatch.because(format!("{id} belongs to app <{name}>")));
    }
    if wanted.version.or(current_version).as_ref() != Some(&version) {
        return Err(Code::VersionMismatch.because(format!(
            "{id} belongs to version {version}; call it as {name}@{version}"
        )));
    }
    Ok(bound)
}

async fn check_workers(gateway: &Gateway, workers: Vec<String>, target: &Target) -> Result<(), Problem> {
    if workers.is_empty() {
        return Ok(());
    }
    let own = if let Target::Existing(session) = target {
        Some(session.number)
    } else {
        None
    };
    let ids: Option<Vec<_>> = workers
        .iter()
        .map(|worker| sessions::session_of_worker(worker))
        .collect();
    // A name that no lease could have is not leased.
    let Some(ids) = ids else { return Ok(()) };
    let leases = gateway.manager.numbers_if_open(ids).await?;
    if leases.iter().all(|lease| lease.is_some() && *lease != own) {
        return Err(Code::WorkerLeased.because("every worker named belongs to another session"));
    }
    Ok(())
}

/// Keys are sorted, so that equal values share a warm instance.
fn common_data(gateway: &Gateway, app: &App, setup: Option<serde_json::Map<String, Value>>) -> Payload {
    let mut value = if app.is_deployed() {
        json!({
            "setup": setup.unwrap_or_default(),
            "app_id": app.id(),
            "app_version_id": app.version(),
            "allow_private_files": gateway.shared.allow_private_files,
        })
    } else {
        Value::Object(setup?)
    };
    value.sort_all_objects();
    Some(value.to_string().into())
}

async fn submit(
    gateway: &Gateway,
    app: App,
    target: Target,
    spec: SessionSpec,
    input: Payload,
) -> Result<Followed, Problem> {
    let (destination, lease_id) = match target {
        Target::Stateless => (warm::destination(spec), None),
        Target::Existing(session) => {
            let id = session.id.clone();
            (Destination::Existing(SessionRef::Found(session)), Some(id))
        }
        Target::New { idle_seconds } => {
            let id = random_name(sessions::PREFIX);
            let spec = SessionSpec {
                idle_timeout_ms: Some(idle_seconds * 1000),
                ..spec
            };
            (Destination::New { id: id.clone(), spec }, Some(id))
        }
    };
    let submitted = gateway.manager.submit(destination, input, Vec::new(), true).await;
    let watch = match lease_id {
        Some(id) => sessions::explain(gateway, &id, submitted).await?,
        None => submitted?,
    };
    Ok(Followed { app, watch })
}
