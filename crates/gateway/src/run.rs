//! `POST /apps/run`.

use std::sync::{Arc, OnceLock};

use axum::body::Body;
use axum::http::HeaderMap;
use flame_core::{Caller, Cluster, Millis, Payload, SessionInfo, SessionSpec};
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::apps::{App, AppName, DEFAULT_FUNCTION};
use crate::problem::{Code, Problem};
use crate::reply::{Data, Origin, Reply, data, random_name, read_json};
use crate::tasks::{Call, Followed, TaskView};
use crate::{Gateway, sessions};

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
#[utoipa::path(post, path = "/apps/run", request_body = RunRequest, responses((status = 200, body = Data<TaskView>), (status = "default", body = Problem)))]
pub async fn run(
    gateway: Gateway,
    Origin(origin): Origin,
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
    let function = named_function.or(wanted.function).unwrap_or_else(|| DEFAULT_FUNCTION.into());
    if !only_opens && !app.functions().contains(&function.as_str()) {
        let (name, known) = (app.name(), app.functions().join(", "));
        return Err(Code::InvalidRequest
            .because(format!("app <{name}> has no function <{function:.200}>; it has {known}")));
    }
    check_workers(&gateway, request.workers.take().unwrap_or_default(), &target).await?;

    let empty = to_raw_value(&json!({})).unwrap_or_default();
    let input = request.input.as_deref().unwrap_or(&empty);
    let payload = match app.is_deployed() {
        true => serde_json::to_vec(&Call {
            function,
            input,
            optional: only_opens,
            origin: crate::files::base_url(&gateway, &origin),
        })
        .unwrap_or_default(),
        false => input.get().into(),
    };
    let spec = SessionSpec {
        common_data: common_data(&gateway, &app, request.setup),
        resources: app.resources(),
        ..SessionSpec::new(&app.0.name)
    };
    let mut task = submit(&gateway, app, target, spec, Some(payload.into())).await?;
    while request.wait == Some(true) && task.watch.changed().await? {}
    data(task.describe())
}

impl RunRequest {
    fn has_no_input(&self) -> bool {
        self.input
            .as_ref()
            .is_none_or(|input| input.get().split_whitespace().flat_map(str::chars).eq("{}".chars()))
    }

    /// `session.call({...})` in the published Python client sends the input in the function's place.
    fn take_function(&mut self) -> Result<Option<String>, Problem> {
        match self.function.take() {
            None => Ok(None),
            Some(Value::String(name)) => Ok(Some(name).filter(|name| !name.is_empty())),
            Some(input @ Value::Object(_)) if self.has_no_input() => {
                self.input = to_raw_value(&input).ok();
                Ok(None)
            }
            Some(_) => Err(Code::InvalidRequest.because("function must be a function's name")),
        }
    }

    async fn target(&self, gateway: &Gateway) -> Result<Target, Problem> {
        match (self.session.as_deref(), &self.session_timeout) {
            (Some("new"), None) => Ok(Target::New { idle_seconds: DEFAULT_TIMEOUT }),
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
            (Some(id), None) => Ok(Target::Existing(Box::new(sessions::find_active(gateway, id).await?))),
        }
    }
}

/// In a session, a wrong app or version is a mismatch even if nothing is deployed under that name.
async fn resolve(gateway: &Gateway, wanted: AppName, target: &Target) -> Result<App, Problem> {
    let Target::Existing(session) = target else {
        return Ok(gateway.manager.call(move |core, caller, _| App::find(core, caller, &wanted)).await?);
    };
    let application = session.spec.application.clone();
    let both = move |core: &mut Cluster, caller: &Caller, _| {
        let bound = App(core.application(caller, &application)?);
        Ok((App::find(core, caller, &bound.unpinned()).ok().map(|current| current.version()), bound))
    };
    let (current_version, bound) = gateway.manager.call(both).await?;
    let (id, name, version) = (&session.id, bound.name(), bound.version());
    if !bound.answers_to(&wanted) {
        return Err(Code::AppMismatch.because(format!("{id} belongs to app <{name}>")));
    }
    if wanted.version.or(current_version).as_ref() != Some(&version) {
        return Err(Code::VersionMismatch
            .because(format!("{id} belongs to version {version}; call it as {name}@{version}")));
    }
    Ok(bound)
}

async fn check_workers(gateway: &Gateway, workers: Vec<String>, target: &Target) -> Result<(), Problem> {
    if workers.is_empty() {
        return Ok(());
    }
    let own = if let Target::Existing(session) = target { Some(session.key) } else { None };
    let all_leased = move |core: &mut Cluster, caller: &Caller, _| {
        let holder = |worker: &String| core.session_for(caller, &sessions::session_of_worker(worker)?).ok();
        Ok(workers
            .iter()
            .all(|worker| holder(worker).is_some_and(|key| Some(key) != own && core.check_open(key).is_ok())))
    };
    match gateway.manager.call(all_leased).await? {
        true => Err(Code::WorkerLeased.because("every worker named belongs to another session")),
        false => Ok(()),
    }
}

/// Keys are sorted, so that equal values share a warm instance.
fn common_data(gateway: &Gateway, app: &App, setup: Option<serde_json::Map<String, Value>>) -> Payload {
    let mut value = match app.is_deployed() {
        true => json!({
            "setup": setup.unwrap_or_default(), "app_id": app.id(), "app_version_id": app.version(),
            "allow_private_files": gateway.allow_private_files,
        }),
        false => Value::Object(setup?),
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
    let chosen = Arc::new(OnceLock::new());
    let (shared, note) = (gateway.clone(), chosen.clone());
    let choose = move |core: &mut Cluster, caller: &Caller, now: Millis| {
        let (key, id) = match target {
            Target::Stateless => shared.warm.get(core, caller, now, spec)?,
            Target::Existing(session) => (session.key, session.id),
            Target::New { idle_seconds } => {
                let id = random_name(sessions::PREFIX);
                (
                    core.create_session(
                        now,
                        caller,
                        &id,
                        SessionSpec { idle_timeout_ms: Some(idle_seconds * 1000), ..spec },
                    )?,
                    id,
                )
            }
        };
        note.get_or_init(|| id);
        Ok(key)
    };
    let submitted = gateway.manager.submit(choose, input, Vec::new(), true).await;
    let session_id = chosen.get().cloned().unwrap_or_default();
    Ok(Followed { app, watch: sessions::explain(gateway, &session_id, submitted).await?, session_id })
}
