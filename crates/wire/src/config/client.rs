//! `flame.yaml`, and the variables that override it.

use std::path::Path;

use flame_core::Result;
use serde::Serialize;

use super::{Document, Value};
use crate::home::{home, user_directory, variable};

/// The current context. With no `endpoint`, a client uses the local cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct ClientConfig {
    pub endpoint: Option<String>,
    pub ca_file: Option<String>,
    pub cache_endpoint: Option<String>,
    pub cache_ca_file: Option<String>,
    pub cache_storage: Option<String>,
    pub package_storage: Option<String>,
    pub package_excludes: Vec<String>,
    pub runner_template: Option<String>,
    pub warnings: Vec<String>,
}

impl ClientConfig {
    /// Reads `path`, or else `flame.yaml` in `FLAME_HOME` or `~/.flame` if it is there.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let default =
            || [home(), user_directory()].into_iter().map(|it| it.join("flame.yaml")).find(|it| it.exists());
        let file = path
            .map(Path::to_owned)
            .or_else(default)
            .map(|path| Self::read(&path))
            .transpose()?
            .unwrap_or_default();
        Ok(Self {
            endpoint: variable("FLAME_ENDPOINT").or(file.endpoint),
            cache_endpoint: variable("FLAME_CACHE_ENDPOINT").or(file.cache_endpoint),
            cache_storage: variable("FLAME_CACHE_STORAGE").or(file.cache_storage),
            ca_file: file.ca_file.or(variable("FLAME_CA_FILE")),
            cache_ca_file: file.cache_ca_file.or(variable("FLAME_CA_FILE")),
            ..file
        })
    }

    pub(super) fn read(path: &Path) -> Result<Self> {
        let document = Document::read(path)?;
        let current = document.root().get("current-context")?;
        let name = current.text()?.ok_or_else(|| current.error("current-context is not set"))?;
        let mut chosen = None;
        for context in document.root().get("contexts")?.items()? {
            let config = Self::context(&context)?;
            if context.get("name")?.required_text()? == name {
                chosen.get_or_insert(config);
            }
        }
        let config = chosen.ok_or_else(|| current.error(format!("context <{name}> not found")))?;
        Ok(Self { warnings: document.warnings(), ..config })
    }

    fn context(context: &Value) -> Result<Self> {
        // Keys that other clients read from the same file.
        for key in [
            "app",
            "cluster.tls.cert_file",
            "cluster.tls.key_file",
            "cache.tls.cert_file",
            "cache.tls.key_file",
        ] {
            context.get(key)?;
        }
        let text = |key| context.get(key)?.text();
        Ok(Self {
            endpoint: text("cluster.endpoint")?,
            ca_file: text("cluster.tls.ca_file")?,
            cache_endpoint: text("cache.endpoint")?,
            cache_ca_file: text("cache.tls.ca_file")?,
            cache_storage: text("cache.storage")?,
            package_storage: text("package.storage")?,
            package_excludes: context.get("package.excludes")?.texts()?,
            runner_template: text("runner.template")?,
            warnings: Vec::new(),
        })
    }
}
