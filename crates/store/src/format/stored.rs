//! The JSON in the store's rows, at format 1. A name here is on disk, so it changes only with a migration.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A row of `applications`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Application {
    pub name: String,
    pub spec: ApplicationSpec,
    pub created: u64,
    pub revision: u64,
    pub owner: Option<String>,
    pub parent: Option<u64>,
}

/// A row of `sessions`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Session {
    pub key: u64,
    pub id: String,
    pub spec: SessionSpec,
    pub slot: Resources,
    pub created: u64,
    pub ended: Option<(u64, EndReason)>,
    pub counts: Counts,
    pub events: Vec<Event>,
    pub last_task_at: Option<u64>,
    pub expires_at: Option<u64>,
    pub suspension: Option<Suspension>,
    pub parent: Option<u64>,
}

/// A row of `nodes`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Node {
    pub name: String,
    pub hostname: String,
    pub capacity: Resources,
    pub arch: String,
    pub os: String,
    pub joined: u64,
    pub draining: bool,
}

#[derive(Serialize, Deserialize)]
pub enum EndReason {
    Closed,
    Expired,
    Lost(String),
}

#[derive(Default, Serialize, Deserialize)]
pub enum Shim {
    #[default]
    Host,
    Wasm,
    Stdio,
    Http,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Isolation {
    #[default]
    None,
    Sandbox,
    Microvm,
}

#[derive(Serialize, Deserialize)]
pub enum Suspension {
    Suspending,
    Suspended,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Resources {
    pub cpu: u64,
    pub memory: u64,
    pub gpu: u64,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Schema {
    pub input: Option<String>,
    pub output: Option<String>,
    pub common_data: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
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
    pub delay_release: Option<i64>,
    pub schema: Option<Schema>,
    pub url: Option<String>,
    pub installer: Option<String>,
    pub isolation: Isolation,
    pub network: bool,
    pub shim_options: BTreeMap<String, String>,
    pub secrets: BTreeMap<String, String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SessionSpec {
    pub application: String,
    pub min_instances: u32,
    pub max_instances: Option<u32>,
    pub priority: u32,
    pub resources: Option<Resources>,
    pub retries: u32,
    pub timeout_ms: Option<u64>,
    pub concurrency: u32,
    pub idle_timeout_ms: Option<u64>,
    pub batch_size: u32,
    pub tokens: BTreeMap<String, String>,
    pub isolation: Isolation,
    pub network: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Counts {
    pub pending: u64,
    pub running: u64,
    pub succeeded: u64,
    pub failed: u64,
    pub cancelled: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Event {
    pub code: i32,
    pub message: String,
    pub at: u64,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ApiKey {
    pub id: String,
    pub digest: String,
    pub tenant: String,
    pub name: String,
    pub created: u64,
    pub expires: Option<u64>,
    pub join: bool,
}
