//! The manager as its services, the gateway and the provisioners see it.
//!
//! Each method runs on the engine's task and, unless it says otherwise, answers once all that it saw and
//! did is durable. No method hands the core to its caller.

mod access;
mod applications;
mod attachment;
mod builtins;
mod inspection;
mod nodes;
mod sessions;
mod tasks;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use flame_cache_client::CacheClient;
use flame_config::ClusterConfig;
use flame_core::{Caller, Cluster, Error, Millis, Result, Snapshot};
use flame_store::Store;
use tokio::sync::{mpsc, oneshot};

pub(crate) use self::access::NewApiKey;
pub use self::applications::Applications;
pub use self::inspection::{Activity, Overview};
pub use self::nodes::Supply;
pub use self::sessions::SessionRef;
pub use self::tasks::{Destination, TaskWatch};
use crate::engine::{Command, Engine, digest, start_deleting_orphans};
use crate::store::{History, StoreHandle, open_store, stopping};

/// It starts as the administrator's, and [`Manager::as_holder_of`] gives another caller's.
#[derive(Clone)]
pub struct Manager {
    commands: mpsc::UnboundedSender<Command>,
    store: StoreHandle,
    fixed: Arc<Fixed>,
    caller: Caller,
}

/// What never changes while the manager runs.
struct Fixed {
    name: String,
    cache_endpoint: Option<String>,
    /// Of the administrator's API key.
    administrator_digest: String,
    ca_key_file: Option<PathBuf>,
    has_provisioner: bool,
}

impl Manager {
    /// Opens the store, recovers from it and runs the engine on the current runtime. A standby waits here.
    pub async fn start(config: &ClusterConfig, cache_endpoint: Option<String>) -> Result<Self> {
        let administrator_key = flame_config::api_key::for_server(&config.home)?;
        let own = config.clone();
        let open = move || {
            let mut store = open_store(&own)?;
            let snapshot = store.snapshot()?;
            // All that was read counts as durable from here on.
            store.commit(&[])?;
            Ok::<_, Error>((store, snapshot))
        };
        let (store, snapshot) = tokio::task::spawn_blocking(open)
            .await
            .map_err(|_| stopping())??;
        Self::with_store(store, snapshot, config, &administrator_key, cache_endpoint)
    }

    fn with_store(
        store: Box<dyn Store>,
        snapshot: Snapshot,
        config: &ClusterConfig,
        administrator_key: &str,
        cache_endpoint: Option<String>,
    ) -> Result<Self> {
        let now = flame_wire::now();
        let caller = Caller::administrator();
        let mut core = Cluster::recover(now, config.settings.clone(), snapshot);
        for (name, spec) in builtins::all() {
            if core.application(&caller, name).is_err() {
                core.register_application(now, &caller, name, spec, None)?;
            }
        }
        let (commands, inbox) = mpsc::unbounded_channel();
        let history = History {
            max_bytes: config.max_history,
            min_age: config.min_history,
        };
        let to_engine = commands.clone();
        let tell_engine = move |event| {
            let command: Command = Box::new(|engine| engine.hear_store(event));
            to_engine.send(command).is_ok()
        };
        let store = StoreHandle::start(store, history, tell_engine)?;
        let cache = CacheClient::new(config.credentials_for_cache());
        let orphans = start_deleting_orphans(cache, cache_endpoint.clone());
        let engine = tokio::spawn(Engine::new(core, store.clone(), orphans).run(inbox));
        tokio::spawn(async move {
            // A manager without its engine would hang every caller; a restart loses nothing.
            if engine.await.is_err_and(|error| error.is_panic()) {
                std::process::abort();
            }
        });
        let fixed = Fixed {
            name: config.name.clone(),
            cache_endpoint,
            administrator_digest: digest(administrator_key),
            ca_key_file: config.ca_key_file.clone(),
            has_provisioner: config.provisioner.is_some(),
        };
        Ok(Self {
            commands,
            store,
            fixed: Arc::new(fixed),
            caller,
        })
    }

    pub fn name(&self) -> &str {
        &self.fixed.name
    }

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn cache_endpoint(&self) -> Option<&str> {
        self.fixed.cache_endpoint.as_deref()
    }

    pub(crate) fn ca_key_file(&self) -> Option<&Path> {
        self.fixed.ca_key_file.as_deref()
    }

    pub(crate) fn has_provisioner(&self) -> bool {
        self.fixed.has_provisioner
    }

    /// Resolves when the store's connection is lost, and with it the lead. Nothing more is acknowledged.
    pub async fn deposed(&self) {
        self.store.lost().await;
    }

    /// Commits what is pending and closes the store.
    pub async fn stop(&self) {
        let is_committed = tokio::select! {
            done = self.until_durable() => done.is_ok(),
            () = self.deposed() => false,
        };
        if is_committed {
            self.store.close().await;
        }
    }

    /// Resolves once all that the engine has been sent so far is committed.
    async fn until_durable(&self) -> Result<()> {
        self.with_engine(|_| Ok(())).await
    }

    /// Like [`Manager::with_engine`], for what needs only the core.
    async fn with_core<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Cluster, &Caller, Millis) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let caller = self.caller.clone();
        self.with_engine(move |engine| act(&mut engine.core, &caller, engine.now))
            .await
    }

    /// Answers at once, without waiting for a commit. It does not count as a request.
    async fn peek<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.send(|engine| drop(reply.send(look(engine))));
        answer.await.map_err(|_| stopping())
    }

    fn send(&self, command: impl FnOnce(&mut Engine) + Send + 'static) {
        let _ = self.commands.send(Box::new(command));
    }

    /// Runs a request, and answers once all that it saw and did is durable.
    async fn with_engine<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.send(|engine| {
            engine.last_request = engine.now;
            if let Some(error) = engine.store_error.clone() {
                return drop(reply.send(Err(error)));
            }
            let result = act(engine);
            engine.after_commit(|_| drop(reply.send(result)));
        });
        answer.await.map_err(|_| stopping())?
    }
}
