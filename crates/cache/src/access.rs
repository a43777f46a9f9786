//! Who is calling, and which of the stored objects their keys name.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use flame_cache_client::{KeyPath, ObjectKey};
use flame_config::ClusterConfig;
use flame_core::{ErrorCode, Result, object_key};
use flame_wire::endpoint::{Address, Channel};
use flame_wire::native::engine_client::EngineClient;
use flame_wire::native::{Empty, Identity};
use flame_wire::security::{Credentials, Proof, Role};
use flame_wire::status::from_status;
use tonic::Request;

use flame_wire::lock;

/// How long the manager's word on a key is taken, and how long while no manager answers.
const FRESH: Duration = Duration::from_secs(1);
const STALE: Duration = Duration::from_secs(600);
const ASK_LIMIT: Duration = Duration::from_secs(2);
/// The gateway's files, whose names cannot be guessed. Every lease writes its outputs there.
const FILES: &str = "flame-files.";

/// The default is the administrator.
#[derive(Clone, Debug, Default)]
pub struct Access(Identity);

impl Access {
    pub fn is_administrator(&self) -> bool {
        self.0 == Identity::default()
    }

    /// An isolated instance of the administrator's shares its keys with code that is not isolated.
    fn confined_to(&self) -> Option<&str> {
        if self.0.tenant.is_empty() {
            self.0.isolated_application.as_deref()
        } else {
            None
        }
    }

    fn stored(&self, path: &str, changes: bool) -> Result<String> {
        let may_change = |own: &str| match path.split('/').collect::<Vec<_>>()[..] {
            [application, _, _] if application.starts_with(FILES) => true,
            [application, session, ..] => application == own && !["pkg", "*"].contains(&session),
            _ => false,
        };
        match self.confined_to() {
            Some(own) if path.starts_with('@') || (changes && !may_change(own)) => {
                Err(ErrorCode::PermissionDenied.error(format!(
                    "an isolated instance of <{own}> may change only that application's objects, not \
                     <{path}>"
                )))
            }
            _ => Ok(object_key(&self.0.tenant, path)),
        }
    }

    pub fn to_read(&self, key: &ObjectKey) -> Result<ObjectKey> {
        ObjectKey::parse(&self.stored(key.as_str(), false)?)
    }

    pub fn to_write(&self, key: &ObjectKey) -> Result<ObjectKey> {
        ObjectKey::parse(&self.stored(key.as_str(), true)?)
    }

    pub fn to_delete(&self, path: &KeyPath) -> Result<KeyPath> {
        let text = match path {
            KeyPath::Object(key) => key.to_string(),
            KeyPath::Session(prefix) => prefix.clone(),
            KeyPath::Application(name) => format!("{name}/*"),
        };
        KeyPath::parse(&self.stored(&text, true)?)
    }

    /// A stored key as this caller's listings show it, if they do.
    pub fn listed(&self, stored: &ObjectKey) -> Option<ObjectKey> {
        if self.confined_to().is_some() {
            return None;
        }
        let own = stored.as_str().strip_prefix(&object_key(&self.0.tenant, ""))?;
        ObjectKey::parse(own).ok()
    }
}

/// Checks keys with the manager, which alone knows them.
pub struct Authenticator {
    managers: Vec<Address>,
    credentials: Credentials,
    channels: Mutex<HashMap<Address, Channel>>,
    known: Mutex<HashMap<String, (Instant, Access)>>,
}

impl Authenticator {
    pub fn new(config: &ClusterConfig) -> Self {
        // No certificate of ours may stand in for the key that is being asked about.
        let credentials = Credentials {
            key: None,
            ..config.credentials().with_key("")
        };
        Self {
            managers: config.managers(),
            credentials,
            channels: Mutex::default(),
            known: Mutex::default(),
        }
    }

    pub async fn admit(&self, proof: Proof) -> Result<Access> {
        match proof {
            Proof::SameUser | Proof::Certificate(Role::Admin | Role::Manager | Role::Worker) => {
                Ok(Access::default())
            }
            Proof::Certificate(Role::Tenant(tenant)) => Ok(Access(Identity {
                tenant,
                isolated_application: None,
            })),
            Proof::Certificate(role @ Role::Cache) => Err(role.refusal()),
            Proof::Key(key) => self.holder_of(key).await,
        }
    }

    async fn holder_of(&self, key: String) -> Result<Access> {
        let known = lock(&self.known).get(&key).cloned();
        let within = |age| {
            known
                .clone()
                .filter(|(at, _)| at.elapsed() < age)
                .map(|(_, access)| access)
        };
        if let Some(access) = within(FRESH) {
            return Ok(access);
        }
        let asked = futures_util::future::select_ok(
            self.managers
                .iter()
                .map(|manager| Box::pin(self.ask(manager, &key))),
        );
        let answer = asked.await.and_then(|(answer, _)| answer);
        let mut all = lock(&self.known);
        match &answer {
            Err(error) if error.code == ErrorCode::Unavailable => return within(STALE).map_or(answer, Ok),
            Err(_) => drop(all.remove(&key)),
            Ok(access) => {
                if all.len() == all.capacity() {
                    all.retain(|_, (at, _)| at.elapsed() < STALE);
                }
                all.insert(key, (Instant::now(), access.clone()));
            }
        }
        answer
    }

    /// The outer error means that this manager gave no verdict.
    async fn ask(&self, manager: &Address, key: &str) -> Result<Result<Access>> {
        let silent = |why: &dyn std::fmt::Display| {
            ErrorCode::Unavailable.error(format!(
                "the cache cannot ask the manager at {manager} about the key: {why}"
            ))
        };
        let existing = lock(&self.channels).get(manager).cloned();
        let channel = existing.map_or_else(|| manager.channel(&self.credentials, Role::Manager), Ok)?;
        lock(&self.channels).insert(manager.clone(), channel.clone());
        let mut request = Request::new(Empty {});
        let Ok(value) = format!("Bearer {key}").parse() else {
            return Ok(Err(ErrorCode::Unauthenticated.error("the API key is wrong")));
        };
        request.metadata_mut().insert("authorization", value);
        let answer = tokio::time::timeout(ASK_LIMIT, EngineClient::new(channel).identify(request)).await;
        match answer.map_err(|late| silent(&late))?.map_err(from_status) {
            Err(error) if error.code == ErrorCode::Unavailable => Err(silent(&error)),
            verdict => Ok(verdict.map(|identity| Access(identity.into_inner()))),
        }
    }
}
