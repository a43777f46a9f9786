//! The manager as its services and the gateway see it.

use std::sync::Arc;

use flame_cache_client::CacheClient;
use flame_core::*;
use flame_store::Store;
use flame_wire::config::ClusterConfig;
use tokio::sync::{mpsc, oneshot};

use crate::engine::{Command, Engine};
use crate::recorder::Recorder;

/// It starts as the administrator's, and [`Manager::as_holder_of`] gives another caller's.
#[derive(Clone)]
pub struct Manager {
    pub(crate) commands: mpsc::UnboundedSender<Command>,
    pub(crate) recorder: Recorder,
    pub(crate) fixed: Arc<Fixed>,
    pub(crate) caller: Caller,
}

pub(crate) struct Fixed {
    name: String,
    cache_endpoint: Option<String>,
    /// Its digest.
    pub administrator_key: String,
    pub ca_key_file: Option<std::path::PathBuf>,
    pub has_provisioner: bool,
}

/// How much the cluster is in use.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    pub open_sessions: usize,
    pub clients: usize,
    pub ready_nodes: usize,
    pub since_last_request: Millis,
}

pub(crate) fn stopping() -> Error {
    ErrorCode::Unavailable.error("the manager is stopping")
}

impl Manager {
    /// Opens the store, recovers from it and runs the engine on the current runtime. A standby waits here.
    pub async fn start(config: &ClusterConfig, cache_endpoint: Option<String>) -> Result<Self> {
        let (key, own) = (flame_wire::api_key::for_server(&config.home)?, config.clone());
        let open = move || {
            let mut store = crate::election::open_store(&own)?;
            let snapshot = store.snapshot()?;
            // All that was read counts as durable from here on.
            store.commit(&[]).map(|()| (store, snapshot))
        };
        let (store, snapshot) = tokio::task::spawn_blocking(open).await.map_err(|_| stopping())??;
        Self::with_store(store, snapshot, config, &key, cache_endpoint)
    }

    pub(crate) fn with_store(
        store: Box<dyn Store>,
        snapshot: Snapshot,
        config: &ClusterConfig,
        administrator_key: &str,
        cache_endpoint: Option<String>,
    ) -> Result<Self> {
        let (now, caller) = (flame_wire::now(), Caller::default());
        let mut core = Cluster::recover(now, config.settings.clone(), snapshot);
        for (name, spec) in crate::builtins::all() {
            if core.application(&caller, name).is_err() {
                core.register_application(now, &caller, name, spec, None)?;
            }
        }
        let (commands, inbox) = mpsc::unbounded_channel();
        let recorder = Recorder::start(store, (config.max_history, config.min_history), commands.clone())?;
        let orphans =
            crate::orphans::start(CacheClient::new(config.credentials_for_cache()), cache_endpoint.clone());
        let engine = tokio::spawn(Engine::new(core, recorder.clone(), orphans).run(inbox));
        tokio::spawn(async move {
            // A manager without its engine would hang every caller; a restart loses nothing.
            if engine.await.is_err_and(|error| error.is_panic()) {
                std::process::abort();
            }
        });
        let fixed = Fixed {
            name: config.name.clone(),
            cache_endpoint,
            administrator_key: crate::access::digest(administrator_key),
            ca_key_file: config.ca_key_file.clone(),
            has_provisioner: config.provisioner.is_some(),
        };
        Ok(Self { commands, recorder, fixed: Arc::new(fixed), caller })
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

    /// Resolves when the store's connection is lost, and with it the lead. Nothing more is acknowledged.
    pub async fn deposed(&self) {
        self.recorder.lost().await;
    }

    /// Commits what is pending and closes the store.
    pub async fn stop(&self) {
        let is_committed = tokio::select! {
            done = self.call(|_, _, _| Ok(())) => done.is_ok(),
            () = self.deposed() => false,
        };
        if is_committed {
            self.recorder.close().await;
        }
    }

    /// Runs a function on the core, and answers once all that it saw and did is durable.
    pub async fn call<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Cluster, &Caller, Millis) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let caller = self.caller.clone();
        self.with_engine(move |engine| act(&mut engine.core, &caller, engine.now)).await
    }

    /// Runs housekeeping on the core. It does not count as a request.
    pub fn tend(&self, act: impl FnOnce(&mut Cluster, Millis) + Send + 'static) {
        self.send(|engine| act(&mut engine.core, engine.now));
    }

    pub(crate) async fn register(
        &self,
        name: String,
        spec: ApplicationSpec,
        owner: Option<u64>,
    ) -> Result<()> {
        let (caller, owner) = (self.caller.clone(), owner.map(|client| self.client_id(client)));
        self.with_engine(move |engine| {
            engine.core.register_application(
                engine.now,
                &caller,
                &name,
                spec,
                owner.map(|owner| owner.to_string()),
            )?;
            if let Some(owner) = owner.filter(|owner| !engine.clients.is_attached(*owner)) {
                engine.core.owner_disconnected(engine.now, &owner.to_string());
            }
            Ok(())
        })
        .await
    }

    /// Runs a function that names a session, and describes that session, open or closed.
    pub async fn session_after(
        &self,
        act: impl FnOnce(&mut Cluster, &Caller, Millis) -> Result<SessionKey> + Send + 'static,
    ) -> Result<SessionInfo> {
        let (key, open) = self
            .call(|core, caller, now| act(core, caller, now).map(|key| (key, core.open_session_info(key))))
            .await?;
        let info = match open {
            None => self.recorder.read(move |store| store.session(key)).await?,
            open => open,
        };
        info.map(|info| self.caller.view_session(info))
            .ok_or_else(|| ErrorCode::NotFound.error("session not found: it has just been deleted"))
    }

    pub async fn session(&self, id: String) -> Result<SessionInfo> {
        self.session_after(move |core, caller, _| core.session_for(caller, &id)).await
    }

    pub async fn why_waiting(&self, id: String) -> Result<Option<String>> {
        self.call(move |core, caller, _| Ok(core.why_waiting(core.session_for(caller, &id)?))).await
    }

    /// The latest few, oldest first.
    pub async fn open_sessions(&self, most: usize) -> Result<Vec<SessionInfo>> {
        self.call(move |core, caller, _| {
            let visible = core.open_sessions().rev().filter(|key| core.is_visible(caller, *key)).take(most);
            let mut sessions: Vec<_> = visible
                .filter_map(|key| core.open_session_info(key))
                .map(|info| caller.view_session(info))
                .collect();
            sessions.reverse();
            Ok(sessions)
        })
        .await
    }

    /// The latest closed first.
    pub async fn closed_sessions(&self, most: usize) -> Result<Vec<SessionInfo>> {
        let read = if self.caller.is_administrator() { most } else { usize::MAX };
        let closed = self.recorder.read(move |store| store.closed_sessions(read)).await?.into_iter();
        Ok(closed
            .filter(|info| self.caller.sees_session(info))
            .take(most)
            .map(|info| self.caller.view_session(info))
            .collect())
    }

    /// Open sessions, then closed ones from the latest.
    pub async fn sessions(&self) -> Result<Vec<SessionInfo>> {
        let mut sessions = self.open_sessions(usize::MAX).await?;
        let closed = self.closed_sessions(usize::MAX).await?;
        let closed_since: std::collections::HashSet<_> = closed.iter().map(|info| info.key).collect();
        sessions.retain(|info| !closed_since.contains(&info.key));
        sessions.extend(closed);
        Ok(sessions)
    }

    /// Asking does not count as a request.
    pub async fn activity(&self) -> Result<Activity> {
        self.peek(|engine| Activity {
            open_sessions: engine.core.open_sessions().len(),
            clients: engine.clients.count(),
            ready_nodes: engine
                .core
                .nodes(engine.now)
                .iter()
                .filter(|node| node.state == NodeState::Ready)
                .count(),
            since_last_request: engine.now.saturating_sub(engine.last_request),
        })
        .await
    }

    /// Like [`Manager::tend`], with an answer that does not wait for a commit.
    pub async fn consult<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Cluster, Millis) -> T + Send + 'static,
    ) -> Result<T> {
        self.peek(|engine| act(&mut engine.core, engine.now)).await
    }

    pub(crate) async fn peek<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.send(|engine| drop(reply.send(look(engine))));
        answer.await.map_err(|_| stopping())
    }

    pub(crate) fn send(&self, command: impl FnOnce(&mut Engine) + Send + 'static) {
        let _ = self.commands.send(Box::new(command));
    }

    pub(crate) async fn with_engine<T: Send + 'static>(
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
