//! Applications: code with a name.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::error::{ErrorCode, Result};
use super::ids::{Millis, SessionNumber};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shim {
    /// A service built with an SDK.
    #[default]
    Host,
    Wasm,
    Stdio,
    Http,
}

impl Shim {
    #[doc(hidden)]
    pub const NAMES: [(&str, Self); 4] = [
        ("Host", Self::Host),
        ("Stdio", Self::Stdio),
        ("Http", Self::Http),
        ("Wasm", Self::Wasm),
    ];
}

/// From the weakest to the strongest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Isolation {
    #[default]
    None,
    Sandbox,
    Microvm,
}

impl Isolation {
    #[doc(hidden)]
    pub const NAMES: [(&str, Self); 3] = [
        ("none", Self::None),
        ("sandbox", Self::Sandbox),
        ("microvm", Self::Microvm),
    ];
}

/// JSON Schema texts. They describe payloads; nothing is checked against them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ApplicationSchema {
    pub input: Option<String>,
    pub output: Option<String>,
    pub common_data: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ApplicationSpec {
    pub shim: Shim,
    pub description: Option<String>,
    pub labels: Vec<String>,
    pub image: Option<String>,
    pub command: Option<String>,
    pub arguments: Vec<String>,
    pub environments: BTreeMap<String, String>,
    pub working_directory: Option<String>,
    pub max_instances: Option<u32>,
    /// Seconds that an instance waits for another task before it leaves.
    pub delay_release: Option<i64>,
    pub schema: Option<ApplicationSchema>,
    pub url: Option<String>,
    pub installer: Option<String>,
    pub isolation: Isolation,
    /// Whether an isolated instance may make outbound connections.
    pub network: bool,
    pub shim_options: BTreeMap<String, String>,
    /// Variables whose values no reply shows.
    pub secrets: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Application {
    pub name: String,
    pub spec: ApplicationSpec,
    pub created: Millis,
    /// Changes with every registration or update, so that workers never serve an older package.
    pub revision: u64,
    /// The client without which this application is removed.
    #[doc(hidden)]
    pub owner: Option<String>,
    /// The owner is disconnected.
    #[serde(skip_deserializing)]
    #[doc(hidden)]
    pub abandoned: bool,
    /// The session of the isolated instance that registered it.
    #[doc(hidden)]
    pub parent: Option<SessionNumber>,
}

const DEFAULT_MAX_INSTANCES: u32 = 1_000_000;

const DEFAULT_DELAY_RELEASE: i64 = 60;

pub fn check_application_name(name: &str) -> Result<()> {
    let valid = (1..=253).contains(&name.len())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
        && !name.starts_with(['.', '-'])
        && !name.contains("..");
    if valid {
        return Ok(());
    }
    Err(ErrorCode::InvalidArgument.error(format!(
        "invalid application name <{name:.300}>: use 1 to 253 letters, digits, '.', '_' or '-', with no \
             '..', not starting with '.' or '-'"
    )))
}

pub fn check_working_directory(path: &str) -> Result<()> {
    if path.is_empty() || path.starts_with('/') {
        return Ok(());
    }
    Err(ErrorCode::InvalidArgument.error(format!("working_directory must be an absolute path, got: {path}")))
}

impl ApplicationSpec {
    /// The spec as it reads back once registered.
    #[doc(hidden)]
    pub fn with_defaults(mut self) -> Self {
        self.max_instances.get_or_insert(DEFAULT_MAX_INSTANCES);
        self.delay_release.get_or_insert(DEFAULT_DELAY_RELEASE);
        if self.working_directory.as_deref() == Some("") {
            self.working_directory = None;
        }
        self
    }

    /// The spec as replies show it.
    #[doc(hidden)]
    pub fn without_secrets(mut self) -> Self {
        for value in self.secrets.values_mut() {
            value.clear();
        }
        self
    }
}
