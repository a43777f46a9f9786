//! `flame.yaml`, and the variables that override it.

use std::path::Path;

use flame_core::{ErrorCode, Result};
use serde::Serialize;

use crate::home::{home, user_directory, variable};
use crate::security::tls_files;
use crate::yaml::{Document, Value};
use flame_wire::endpoint::Address;
use flame_wire::security::{Credentials, RELAY_VARIABLE, TlsFiles};

/// The current context. With no `endpoint`, a client uses the local cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct ClientConfig {
    pub endpoint: Option<String>,
    pub ca_file: Option<String>,
    pub cache_endpoint: Option<String>,
    pub cache_ca_file: Option<String>,
    pub cert_file: Option<String>,
    pub key_file: Option<String>,
    pub cache_cert_file: Option<String>,
    pub cache_key_file: Option<String>,
    pub cache_storage: Option<String>,
    pub package_storage: Option<String>,
    pub package_excludes: Vec<String>,
    pub runner_template: Option<String>,
    pub warnings: Vec<String>,
}

/// A proxy's address passes here, since other clients share the file; it is refused at the connection.
fn check_endpoint(url: &str) -> Result<()> {
    if url.is_empty() || url.starts_with("grpcs-proxy://") {
        Ok(())
    } else {
        Address::parse_list(url).map(drop)
    }
}

fn endpoint_variable(name: &str) -> Result<Option<String>> {
    let checked = |url: String| check_endpoint(&url).map(|()| url);
    variable(name)
        .map(checked)
        .transpose()
        .map_err(|error| ErrorCode::InvalidConfig.error(format!("{name}: {error}")))
}

impl ClientConfig {
    /// Reads `path`, or else `flame.yaml` in `FLAME_HOME` or `~/.flame` if it is there.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let default = || {
            [home(), user_directory()]
                .into_iter()
                .map(|it| it.join("flame.yaml"))
                .find(|it| it.exists())
        };
        let file = path
            .map(Path::to_owned)
            .or_else(default)
            .map(|path| Self::read(&path))
            .transpose()?
            .unwrap_or_default();
        Ok(Self {
            endpoint: endpoint_variable("FLAME_ENDPOINT")?.or(file.endpoint),
            cache_endpoint: endpoint_variable("FLAME_CACHE_ENDPOINT")?.or(file.cache_endpoint),
            cache_storage: variable("FLAME_CACHE_STORAGE").or(file.cache_storage),
            ca_file: file.ca_file.or(variable("FLAME_CA_FILE")),
            cache_ca_file: file.cache_ca_file.or(variable("FLAME_CA_FILE")),
            cert_file: file.cert_file.or(variable("FLAME_CERT_FILE")),
            key_file: file.key_file.or(variable("FLAME_KEY_FILE")),
            ..file
        })
    }

    /// For the manager.
    pub fn credentials(&self) -> Credentials {
        let [ca_file, cert_file, key_file] =
            [&self.ca_file, &self.cert_file, &self.key_file].map(|path| path.as_ref().map(Into::into));
        let managers = self
            .endpoint
            .as_deref()
            .and_then(|urls| Address::parse_list(urls).ok())
            .unwrap_or_default();
        Credentials {
            key: crate::api_key::from_environment(),
            tls: TlsFiles {
                ca_file,
                cert_file,
                key_file,
            },
            in_the_clear: !managers.iter().any(|manager| manager.tls),
            relay: variable(RELAY_VARIABLE),
        }
    }

    /// Those for the manager, with what the file sets for the cache alone.
    pub fn for_cache(&self, mut credentials: Credentials) -> Credentials {
        let TlsFiles {
            ca_file,
            cert_file,
            key_file,
        } = &mut credentials.tls;
        for (file, own) in [
            (ca_file, &self.cache_ca_file),
            (cert_file, &self.cache_cert_file),
            (key_file, &self.cache_key_file),
        ] {
            *file = own.as_ref().map(Into::into).or(file.take());
        }
        credentials
    }

    pub(super) fn read(path: &Path) -> Result<Self> {
        let document = Document::read(path)?;
        if !document.root().is_set() {
            return Ok(Self::default());
        }
        let current = document.root().get("current-context")?;
        let name = current
            .text()?
            .ok_or_else(|| current.error("current-context is not set"))?;
        let mut chosen = None;
        let mut names = Vec::new();
        for context in document.root().get("contexts")?.items()? {
            let config = Self::context(&context)?;
            names.push(context.get("name")?.required_text()?);
            if chosen.is_none() && names.last() == Some(&name) {
                let managers = context.get("cluster.endpoint")?;
                managers
                    .joined()?
                    .as_deref()
                    .map(check_endpoint)
                    .transpose()
                    .map_err(|error| managers.error(error))?;
                context.get("cache.endpoint")?.parse(check_endpoint)?;
                chosen = Some(config);
            }
        }
        let config = chosen.ok_or_else(|| {
            current.error(format!("context <{name}> not found among [{}]", names.join(", ")))
        })?;
        Ok(Self {
            warnings: document.warnings(),
            ..config
        })
    }

    fn context(context: &Value) -> Result<Self> {
        // Other clients read it from the same file.
        context.get("app")?;
        for section in ["cluster.tls", "cache.tls"] {
            tls_files(&context.get(section)?, Path::new(""))?;
        }
        let text = |key| context.get(key)?.text();
        Ok(Self {
            endpoint: context.get("cluster.endpoint")?.joined()?,
            cert_file: text("cluster.tls.cert_file")?,
            key_file: text("cluster.tls.key_file")?,
            cache_cert_file: text("cache.tls.cert_file")?,
            cache_key_file: text("cache.tls.key_file")?,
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
