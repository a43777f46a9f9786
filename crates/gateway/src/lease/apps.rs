//! Apps: deployed ones with their versions, and ordinary applications seen the same way.

use std::collections::BTreeMap;

use flame_core::{Application, ErrorCode, Resources, Result};
use flame_manager::Applications;
use flame_wire::lease_app::{
    self, FUNCTION, FUNCTIONS_KEYWORD, NAME, NAMESPACE, RESOURCES, VERSION, is_pointer,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::Gateway;
use crate::http::problem::Problem;
use crate::http::reply::{Data, Path, Reply, data};

pub const DEFAULT_FUNCTION: &str = "run";

/// `[namespace/]name[@version][:function]`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AppName {
    pub namespace: Option<String>,
    pub name: String,
    /// `None` for the current one.
    pub version: Option<String>,
    pub function: Option<String>,
}

impl AppName {
    pub fn parse(text: &str) -> Self {
        fn split(text: &str, mark: char) -> (&str, Option<String>) {
            match text.split_once(mark) {
                None => (text, None),
                Some((before, "")) => (before, None),
                Some((before, after)) => (before, Some(after.into())),
            }
        }
        let (rest, function) = split(text, ':');
        let (rest, version) = split(rest, '@');
        let (namespace, name) = rest
            .split_once('/')
            .map_or((None, rest), |(namespace, name)| (Some(namespace.into()), name));
        Self {
            namespace,
            name: name.into(),
            version: version.filter(|version| version != "latest"),
            function,
        }
    }
}

/// One version of an app: the application that runs its tasks.
#[derive(Clone)]
pub struct App(pub Application);

fn not_deployed(what: &str) -> flame_core::Error {
    ErrorCode::NotFound.error(format!(
        "{what:.600} is not deployed; `flame app list` shows what is"
    ))
}

impl App {
    /// The version that the name asks for.
    pub fn find(applications: &Applications, wanted: &AppName) -> Result<Self> {
        let current = Self::find_current(applications, wanted)?;
        let version = wanted.version.clone().unwrap_or_else(|| current.version());
        let found = if is_pointer(&current.0.spec) {
            applications
                .get(&lease_app::version_name(&current.0.name, &version))
                .ok()
                .map(Self)
        } else {
            Some(current)
        };
        let missing = || not_deployed(&format!("version <{version}> of app <{}>", wanted.name));
        found.filter(|app| app.version() == version).ok_or_else(missing)
    }

    /// The one among [`App::all`] that answers to the name.
    fn find_current(applications: &Applications, wanted: &AppName) -> Result<Self> {
        let exact_name = lease_app::application_name(wanted.namespace.as_deref(), &wanted.name);
        if let Ok(app) = applications.get(&exact_name).map(Self)
            && app.answers_to(wanted)
        {
            return Ok(app);
        }
        let mut answering = Self::all(applications).filter(|app| app.answers_to(wanted));
        let first = answering
            .next()
            .ok_or_else(|| not_deployed(&format!("app <{}>", wanted.name)))?;
        if answering.next().is_some() {
            let message = format!(
                "several namespaces have an app <{}>; write namespace/name",
                wanted.name
            );
            return Err(ErrorCode::NotFound.error(message));
        }
        Ok(first)
    }

    /// The application that a session belongs to, which lasts as long as the session does.
    pub async fn of_session(gateway: &Gateway, application: &str) -> Result<Self> {
        gateway.manager.application(application.into()).await.map(Self)
    }

    /// Ordinary applications, and for each deployed app the one that names its current version.
    fn all(applications: &Applications) -> impl Iterator<Item = Self> + use<> {
        // The administrator also sees tenants' applications, but does not call them.
        let own = applications
            .all()
            .into_iter()
            .filter(|it| flame_core::split_name(&it.name).0.is_empty());
        own.map(Self)
            .filter(|app| !app.is_deployed() || is_pointer(&app.0.spec))
    }

    fn label<'a>(&'a self, key: &'a str) -> Option<&'a str> {
        lease_app::labels(&self.0.spec, key).next()
    }

    /// Whether it came from `flame app deploy`, and so takes calls with a function's name.
    pub fn is_deployed(&self) -> bool {
        self.label(VERSION).is_some()
    }

    pub fn answers_to(&self, wanted: &AppName) -> bool {
        self.name() == wanted.name
            && wanted
                .namespace
                .as_deref()
                .is_none_or(|it| self.label(NAMESPACE) == Some(it))
    }

    pub fn name(&self) -> &str {
        self.label(NAME).unwrap_or(&self.0.name)
    }

    pub fn id(&self) -> String {
        lease_app::application_name(self.label(NAMESPACE), self.name())
    }

    pub fn version(&self) -> String {
        self.label(VERSION)
            .map_or_else(|| format!("r{}", self.0.revision), Into::into)
    }

    /// The name that means whichever version of this app is current.
    pub fn unpinned(&self) -> AppName {
        AppName {
            namespace: self.label(NAMESPACE).map(Into::into),
            name: self.name().into(),
            ..Default::default()
        }
    }

    pub fn functions(&self) -> Vec<&str> {
        if self.is_deployed() {
            lease_app::labels(&self.0.spec, FUNCTION).collect()
        } else {
            vec![DEFAULT_FUNCTION]
        }
    }

    pub fn resources(&self) -> Option<Resources> {
        self.label(RESOURCES)?.parse().ok()
    }

    fn describe(&self) -> AppView {
        let schema = self.0.spec.schema.clone().unwrap_or_default();
        let parse = |text: Option<String>| {
            text.and_then(|text| serde_json::from_str(&text).ok())
                .unwrap_or(json!({}))
        };
        let mut input_schema: Value = parse(schema.input);
        let output_schema = parse(schema.output);
        let functions = match input_schema.get_mut(FUNCTIONS_KEYWORD) {
            Some(functions) if self.is_deployed() => {
                serde_json::from_value(functions.take()).unwrap_or_default()
            }
            _ => {
                let name = DEFAULT_FUNCTION.to_owned();
                let description = self.0.spec.description.clone();
                BTreeMap::from([(
                    name.clone(),
                    Function {
                        name,
                        description,
                        input_schema,
                        output_schema,
                    },
                )])
            }
        };
        AppView {
            id: self.id(),
            namespace: self.label(NAMESPACE).unwrap_or_default().into(),
            name: self.name().into(),
            description: self.0.spec.description.clone(),
            version_id: self.version(),
            version: Version {
                id: self.version(),
                default_function: DEFAULT_FUNCTION,
                functions,
            },
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = App)]
pub struct AppView {
    id: String,
    namespace: String,
    name: String,
    description: Option<String>,
    /// The current version, valid after `@`.
    version_id: String,
    version: Version,
}

#[derive(Serialize, ToSchema)]
struct Version {
    id: String,
    default_function: &'static str,
    functions: BTreeMap<String, Function>,
}

#[derive(Serialize, Deserialize, ToSchema)]
struct Function {
    name: String,
    description: Option<String>,
    input_schema: Value,
    output_schema: Value,
}

/// Every app, at its current version.
#[utoipa::path(
    get,
    path = "/apps",
    operation_id = "list_apps",
    responses((status = 200, body = Data<Vec<AppView>>), (status = "default", body = Problem)),
)]
pub async fn list(gateway: Gateway) -> Reply<Vec<AppView>> {
    let find_all = |applications: &Applications| {
        let current = |app: App| {
            if app.is_deployed() {
                App::find(applications, &app.unpinned()).ok()
            } else {
                Some(app)
            }
        };
        Ok(App::all(applications).filter_map(current).collect())
    };
    let apps: Vec<_> = gateway.manager.search_applications(find_all).await?;
    data(apps.iter().map(App::describe).collect())
}

/// An app, by `name` or `name@version`.
#[utoipa::path(
    get,
    path = "/apps/{name}",
    operation_id = "get_app",
    params(("name" = String, Path)),
    responses((status = 200, body = Data<AppView>), (status = "default", body = Problem)),
)]
pub async fn by_name(gateway: Gateway, Path(name): Path<String>) -> Reply<AppView> {
    let wanted = AppName::parse(&name);
    let app = gateway
        .manager
        .search_applications(move |all| App::find(all, &wanted))
        .await?;
    data(app.describe())
}

/// An app in a namespace.
#[utoipa::path(
    get,
    path = "/apps/{namespace}/{name}",
    operation_id = "get_app_in_namespace",
    params(("namespace" = String, Path), ("name" = String, Path)),
    responses((status = 200, body = Data<AppView>), (status = "default", body = Problem)),
)]
pub async fn by_namespace(
    gateway: Gateway,
    Path((namespace, name)): Path<(String, String)>,
) -> Reply<AppView> {
    by_name(gateway, Path(format!("{namespace}/{name}"))).await
}
