//! `flame-cluster.yaml`, which serves the manager, the workers and the cache.

use std::path::{Path, PathBuf};
use std::time::Duration;

use flame_core::{ErrorCode, Resources, Result, Settings, parse_size};

use crate::home::{home, variable};
use crate::provisioner::ProvisionerConfig;
use crate::security::IsolationConfig;
use crate::security::{read_tenants, tls_files};
use crate::yaml::{Document, Value};
use flame_wire::endpoint::{Address, CACHE_PORT, CLIENT_PORT};
use flame_wire::security::{Credentials, Security, TlsFiles};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Storage {
    /// Nothing outlives the process.
    None,
    Path(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoreLocation {
    Memory,
    Sqlite(PathBuf),
    Postgres { url: String, ca_file: Option<PathBuf> },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterConfig {
    pub home: PathBuf,
    /// The file that was named, if one was.
    pub file: Option<PathBuf>,
    pub name: String,
    /// The managers, if the file names any.
    pub endpoints: Vec<Address>,
    pub security: Security,
    /// With it, the manager signs the certificates of workers that join.
    pub ca_key_file: Option<PathBuf>,
    pub isolation: IsolationConfig,
    pub provisioner: Option<ProvisionerConfig>,
    pub storage: StoreLocation,
    pub settings: Settings,
    /// Bytes in the store at which the oldest closed sessions are dropped.
    pub max_history: u64,
    /// After that, open sessions lose the tasks that finished at least this long ago.
    pub min_history: Duration,
    /// Bytes of instances' output kept in the store.
    pub max_logs: u64,
    /// Bytes of installed packages on a worker at which unused ones are removed.
    pub max_packages: u64,
    /// Whether a lease's `File` input may name a path on the worker or a private address.
    pub allow_private_files: bool,
    pub cache: CacheConfig,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CacheConfig {
    pub endpoint: Option<Address>,
    pub security: Security,
    pub network_interface: Option<String>,
    pub storage: Storage,
    pub max_memory: u64,
    pub max_objects: usize,
    pub max_disk: u64,
    /// Whether a put waits until it is flushed.
    pub sync_always: bool,
}

impl ClusterConfig {
    /// Reads `path`, or else `flame-cluster.yaml` in `FLAME_HOME` if it is there.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let home = home();
        let default = home.join("flame-cluster.yaml");
        let document = match path {
            None if !default.exists() => Document::empty(&default),
            _ => Document::read(path.unwrap_or(&default))?,
        };
        Ok(Self {
            file: path.and_then(|path| std::path::absolute(path).ok()),
            ..Self::from_document(&document, home)?
        })
    }

    pub(super) fn from_document(document: &Document, home: PathBuf) -> Result<Self> {
        let cluster = document.root().get("cluster")?;
        let cache = document.root().get("cache")?;
        cluster.get("pprof")?;
        cache.get("pprof")?;
        // Accepted for the sake of existing files: scheduling is driven by events, and every worker is a
        // host.
        cluster.get("schedule_interval")?.number::<u64>()?;
        cluster.get("executors.limits.max_executors")?;
        cluster
            .get("executors.shim")?
            .choice(&[("host", ()), ("wasm", ())])?;

        let size =
            |key, default: u64| Result::<_>::Ok(cluster.get(key)?.parse(parse_size)?.unwrap_or(default));
        let ca_file = cluster.get("storage_ca_file")?.path(&home)?;
        let storage = setting("FLAME_STORAGE", cluster.get("storage")?, |url| {
            store_location(url, &home, ca_file.clone())
        })?;
        let managers = cluster.get("endpoint")?;
        let tls = cluster.get("tls")?;
        let provisioner = cluster.get("provisioner")?;
        let endpoints = managers
            .joined()?
            .map(|urls| Address::parse_list(&urls))
            .transpose()
            .map_err(|error| managers.error(error))?
            .unwrap_or_default();
        let security = Security {
            tls: tls_files(&tls, &home)?,
            allows_anyone: cluster.get("insecure_allow_anyone")?.switch()?.unwrap_or(false),
        };
        if security.tls.cert_file.is_some() && endpoints.iter().any(|address| !address.tls) {
            return Err(managers.error("cluster.tls is set, so write https://"));
        }
        Ok(Self {
            name: cluster.get("name")?.text()?.unwrap_or_else(|| "flame".into()),
            endpoints,
            ca_key_file: tls.get("ca_key_file")?.path(&home)?,
            isolation: IsolationConfig::read(&cluster.get("isolation")?, &home)?,
            provisioner: provisioner
                .is_set()
                .then(|| ProvisionerConfig::read(&provisioner, &home))
                .transpose()?,
            storage: storage.unwrap_or_else(|| StoreLocation::Sqlite(home.join("data/flame.db"))),
            settings: settings(&cluster)?,
            max_history: size("limits.max_history", 4 << 30)?,
            min_history: Duration::from_secs(
                cluster
                    .get("limits.min_history")?
                    .number::<u32>()?
                    .unwrap_or(600)
                    .into(),
            ),
            max_logs: size("limits.max_logs", 256 << 20)?,
            max_packages: size("limits.max_packages", 10 << 30)?,
            allow_private_files: cluster.get("allow_private_files")?.switch()?.unwrap_or(false),
            cache: CacheConfig::read(&cache, &home, &security)?,
            security,
            warnings: document.warnings(),
            home,
            file: None,
        })
    }

    /// There is at least one.
    pub fn managers(&self) -> Vec<Address> {
        let default = Address {
            tls: self.security.tls.cert_file.is_some(),
            ..Address::loopback(CLIENT_PORT)
        };
        if self.endpoints.is_empty() {
            vec![default]
        } else {
            self.endpoints.clone()
        }
    }

    /// What a server presents to the others.
    pub fn credentials(&self) -> Credentials {
        Credentials {
            tls: self.security.tls.clone(),
            in_the_clear: self.security.allows_anyone,
            ..Default::default()
        }
    }

    /// The same, trusting the cache's own authority if it has one.
    pub fn credentials_for_cache(&self) -> Credentials {
        let mut credentials = self.credentials();
        credentials.tls.ca_file = self
            .cache
            .security
            .tls
            .ca_file
            .clone()
            .or(credentials.tls.ca_file);
        credentials
    }
}

/// The variable if it is set, else the key.
fn setting<T>(name: &str, key: Value, read: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
    let from_file = key.parse(&read)?;
    let named = |error| ErrorCode::InvalidConfig.error(format!("{name}: {error}"));
    Ok(variable(name)
        .map(|text| read(text.trim()).map_err(named))
        .transpose()?
        .or(from_file))
}

fn settings(cluster: &Value) -> Result<Settings> {
    let default = Settings::default();
    let policies = cluster.get("policies")?;
    let names = [("priority", "priority"), ("drf", "drf"), ("gang", "gang")];
    let chosen = policies
        .items()?
        .iter()
        .map(|item| item.choice(&names))
        .collect::<Result<Vec<_>>>()?;
    let uses = |name| !policies.is_set() || chosen.contains(&Some(name));
    let millis = |key| {
        Result::<_>::Ok(
            cluster
                .get(key)?
                .number::<u32>()?
                .map(|seconds| u64::from(seconds) * 1000),
        )
    };
    let mut settings = Settings {
        default_slot: cluster
            .get("resreq")?
            .parse(str::parse::<Resources>)?
            .unwrap_or(default.default_slot),
        use_priority: uses("priority"),
        use_fair_share: uses("drf"),
        max_closed_sessions: cluster
            .get("limits.max_sessions")?
            .number()?
            .unwrap_or(default.max_closed_sessions),
        max_instances_per_node: cluster
            .get("limits.max_executors")?
            .number()?
            .unwrap_or(default.max_instances_per_node),
        bind_attempts: cluster
            .get("recovery.session.retry_limits")?
            .number()?
            .unwrap_or(default.bind_attempts),
        node_grace: millis("recovery.node.grace")?.unwrap_or(default.node_grace),
        owner_grace: millis("recovery.client.grace")?.unwrap_or(default.owner_grace),
        ..default
    };
    read_tenants(&cluster.get("tenants")?, &mut settings)?;
    Ok(settings)
}

fn store_location(url: &str, home: &Path, ca_file: Option<PathBuf>) -> Result<StoreLocation> {
    let (scheme, path) = url
        .split_once("://")
        .or(url.split_once(':'))
        .unwrap_or(("sqlite", url));
    match scheme.to_ascii_lowercase().as_str() {
        _ if url.eq_ignore_ascii_case("none") || url == "sqlite::memory:" => Ok(StoreLocation::Memory),
        "postgres" | "postgresql" => Ok(StoreLocation::Postgres {
            url: format!("postgres://{path}"),
            ca_file,
        }),
        "fs" | "file" | "filesystem" => Ok(StoreLocation::Sqlite(home.join(path).join("flame.db"))),
        "sqlite" => Ok(StoreLocation::Sqlite(
            home.join(path.split('?').next().unwrap_or(path)),
        )),
        _ => Err(ErrorCode::InvalidConfig.error(format!(
            "<{scheme}> is not a store: use none, sqlite://FILE, fs://DIRECTORY or postgres://HOST/DATABASE"
        ))),
    }
}

impl CacheConfig {
    pub fn endpoint_or_default(&self) -> Address {
        self.endpoint.clone().unwrap_or(Address {
            tls: self.security.tls.cert_file.is_some(),
            ..Address::loopback(CACHE_PORT)
        })
    }

    fn read(cache: &Value, home: &Path, of_cluster: &Security) -> Result<Self> {
        let own = tls_files(&cache.get("tls")?, home)?;
        let tls = TlsFiles {
            ca_file: own.ca_file.clone().or(of_cluster.tls.ca_file.clone()),
            ..if own.cert_file.is_some() {
                own
            } else {
                of_cluster.tls.clone()
            }
        };
        let location = |url: &str| {
            let path = url
                .strip_prefix("fs://")
                .or(url.strip_prefix("file://"))
                .unwrap_or(url);
            Ok(if url.is_empty() || url.eq_ignore_ascii_case("none") {
                Storage::None
            } else {
                Storage::Path(home.join(path))
            })
        };
        let count = |text: &str| {
            text.parse()
                .map_err(|_| ErrorCode::InvalidConfig.error(format!("<{text}> is not a whole number")))
        };
        let is_lru = |text: &str| match text.to_ascii_lowercase().as_str() {
            "lru" => Ok(true),
            "none" => Ok(false),
            _ => Err(ErrorCode::InvalidConfig.error(format!("expected one of lru, none, got <{text}>"))),
        };

        let storage = setting("FLAME_CACHE_STORAGE", cache.get("storage")?, location)?;
        let evicts = setting(
            "FLAME_CACHE_EVICTION_POLICY",
            cache.get("eviction.policy")?,
            is_lru,
        )?
        .unwrap_or(true);
        let max_memory = setting(
            "FLAME_CACHE_MAX_MEMORY",
            cache.get("eviction.max_memory")?,
            parse_size,
        )?;
        let max_objects = setting(
            "FLAME_CACHE_MAX_OBJECTS",
            cache.get("eviction.max_objects")?,
            count,
        )?;
        Ok(Self {
            endpoint: cache
                .get("endpoint")?
                .parse(|url| Address::parse(url, CACHE_PORT))?,
            security: Security {
                tls,
                ..of_cluster.clone()
            },
            network_interface: cache.get("network_interface")?.text()?,
            storage: storage.unwrap_or_else(|| Storage::Path(home.join("data/objects"))),
            max_memory: if evicts {
                max_memory.unwrap_or(1 << 30)
            } else {
                u64::MAX
            },
            max_objects: if evicts {
                max_objects.unwrap_or(usize::MAX)
            } else {
                usize::MAX
            },
            max_disk: cache.get("max_disk")?.parse(parse_size)?.unwrap_or(50 << 30),
            sync_always: cache
                .get("sync")?
                .choice(&[("always", true), ("background", false)])?
                .unwrap_or(false),
        })
    }
}
