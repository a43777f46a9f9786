//! `cluster.provisioner`: where the manager asks for workers.

use std::path::Path;
use std::time::Duration;

use flame_core::{Resources, Result};
use serde_json::json;

use crate::yaml::{Document, Value};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProvisionerConfig {
    pub min_workers: usize,
    pub max_workers: usize,
    /// What each worker is given.
    pub resources: Resources,
    pub idle_timeout: Duration,
    /// Empty for the default.
    pub command: Vec<String>,
    pub source: WorkerSource,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WorkerSource {
    Slurm(SlurmConfig),
    Kubernetes(KubernetesConfig),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlurmConfig {
    pub partition: Option<String>,
    pub time_limit: Duration,
    /// How long before its time is up a worker stops taking work.
    pub drain_before: Duration,
    pub arguments: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KubernetesConfig {
    pub namespace: Option<String>,
    pub image: Option<String>,
    /// A pod, whose first container is the worker.
    pub template: serde_json::Value,
    pub runtime_class: Option<String>,
    /// An owner reference. Its `uid` may be null.
    pub owner: Option<serde_json::Value>,
}

fn seconds(value: &Value, key: &'static str, default: u32) -> Result<Duration> {
    Ok(Duration::from_secs(
        value.get(key)?.number()?.unwrap_or(default).into(),
    ))
}

impl ProvisionerConfig {
    pub(super) fn read(section: &Value, home: &Path) -> Result<Self> {
        let slurm = section.get("slurm")?;
        let kubernetes = section.get("kubernetes")?;
        let source = match (slurm.is_present(), kubernetes.is_present()) {
            (true, false) => WorkerSource::Slurm(SlurmConfig::read(&slurm)?),
            (false, true) => WorkerSource::Kubernetes(KubernetesConfig::read(&kubernetes, home)?),
            _ => return Err(section.error("it takes one of `slurm` and `kubernetes`")),
        };
        let resources = section.get("resources")?;
        let most = section.get("max_workers")?;
        let each = resources
            .parse(str::parse::<Resources>)?
            .filter(|each| each.cpu > 0 && each.memory > 0);
        let config = Self {
            min_workers: section.get("min_workers")?.number()?.unwrap_or(0),
            max_workers: most.number()?.unwrap_or(10),
            resources: each
                .ok_or_else(|| resources.error("say what each worker gets, like cpu=4,mem=16g"))?,
            idle_timeout: seconds(section, "idle_timeout", 300)?,
            command: section.get("command")?.texts()?,
            source,
        };
        if config.max_workers < config.min_workers {
            return Err(most.error("it is below min_workers"));
        }
        Ok(config)
    }
}

impl SlurmConfig {
    fn read(section: &Value) -> Result<Self> {
        let time_limit = seconds(section, "time_limit", 3600)?;
        let drain_before = seconds(
            section,
            "drain_before",
            (time_limit.as_secs() / 4).min(300) as u32,
        )?;
        if drain_before >= time_limit {
            return Err(section
                .get("drain_before")?
                .error("it must be less than time_limit"));
        }
        let partition = section.get("partition")?.text()?;
        let arguments = section.get("arguments")?.texts()?;
        Ok(Self {
            partition,
            time_limit,
            drain_before,
            arguments,
        })
    }
}

impl KubernetesConfig {
    fn read(section: &Value, home: &Path) -> Result<Self> {
        let owner = section.get("owner")?;
        let image = section.get("image")?;
        let reference = || {
            let uid = owner.get("uid")?.text()?;
            let text = |key| owner.get(key)?.required_text();
            Result::<_>::Ok(json!({
                "apiVersion": text("api_version")?,
                "kind": text("kind")?,
                "name": text("name")?,
                "uid": uid,
            }))
        };
        let template = section
            .get("template")?
            .parse(|path| Ok(Document::read(&home.join(path))?.root().json()))?;
        Ok(Self {
            namespace: section.get("namespace")?.text()?,
            image: image.text()?,
            template: template.unwrap_or(json!({})),
            runtime_class: section.get("runtime_class")?.text()?,
            owner: owner.is_set().then(reference).transpose()?,
        })
    }
}
