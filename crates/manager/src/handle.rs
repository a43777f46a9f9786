//! The manager as its services and the gateway see it.

use std::sync::Arc;

use flame_core::*;
use flame_store::{Limits, SqliteStore, Store};
use flame_wire::config::{ClusterConfig, Storage};
use tokio::sync::{mpsc, oneshot};

use crate::engine::{Command, Engine};
use crate::recorder::Recorder;

#[derive(Clone)]
pub struct Manager {
    commands: mpsc::UnboundedSender<Command>,
    pub(crate) recorder: Recorder,
    pub(crate) name: Arc<str>,
    pub(crate) cache_endpoint: Option<Arc<str>>,
}

/// How much the cluster is in use.
#[derive(Clone, Copy, Debug)]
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
    /// Opens the store, recovers from it and runs the engine on the current runtime.
    pub fn start(config: &ClusterConfig, cache_endpoint: Option<String>) -> Result<Self> {
        let path = match &config.storage {
            Storage::Path(path) => Some(path.as_path()),
            Storage::None => None,
        };
        path.and_then(|path| path.parent()).map(flame_wire::home::create_private).transpose()?;
        Self::with_store(
            Box::new(SqliteStore::open(path, Limits { max_logs: config.max_logs })?),
            config,
            cache_endpoint,
        )
    }

    pub(crate) fn with_store(
        mut store: Box<dyn Store>,
        config: &ClusterConfig,
        cache_endpoint: Option<String>,
    ) -> Result<Self> {
        let now = flame_wire::now();
        let mut core = Cluster::recover(now, config.settings.clone(), store.snapshot()?);
        // All that was read counts as durable from here on.
        store.commit(&[])?;
        for (name, spec) in crate::builtins::all() {
            if core.application(name).is_err() {
                core.register_application(now, name, spec, None)?;
            }
        }
        let (commands, inbox) = mpsc::unbounded_channel();
        let recorder = Recorder::start(store, (config.max_history, config.min_history), commands.clone())?;
        let engine = tokio::spawn(
            Engine::new(core, recorder.clone(), crate::orphans::start(cache_endpoint.clone())).run(inbox),
        );
        tokio::spawn(async move {
            // A manager without its engine would hang every caller; a restart loses nothing.
            if engine.await.is_err_and(|error| error.is_panic()) {
                std::process::abort();
            }
        });
        Ok(Self {
            commands,
            recorder,
            name: config.name.as_str().into(),
            cache_endpoint: cache_endpoint.map(Into::into),
        })
    }

    pub fn cache_endpoint(&self) -> Option<&str> {
        self.cache_endpoint.as_deref()
    }

    /// Commits what is pending and closes the store.
    pub async fn stop(&self) {
        if self.call(|_, _| Ok(())).await.is_ok() {
            self.recorder.close().await;
        }
    }

    /// Runs a function on the core, and answers once all that it saw and did is durable.
    pub async fn call<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Cluster, Millis) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.with_engine(|engine| act(&mut engine.core, engine.now)).await
    }

    /// Runs housekeeping on the core. It does not count as a request.
    pub fn tend(&self, act: impl FnOnce(&mut Cluster, Millis) + Send + 'static) {
        self.send(|engine| act(&mut engine.core, engine.now));
    }

    pub async fn register_application(
        &self,
        name: String,
        spec: ApplicationSpec,
        owner: Option<u64>,
    ) -> Result<()> {
        self.with_engine(move |engine| {
            engine.core.register_application(
                engine.now,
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
        act: impl FnOnce(&mut Cluster, Millis) -> Result<SessionKey> + Send + 'static,
    ) -> Result<SessionInfo> {
        let (key, open) =
            self.call(|core, now| act(core, now).map(|key| (key, core.open_session_info(key)))).await?;
        match open {
            Some(info) => Ok(info),
            None => {
                let closed = self.recorder.read(move |store| store.session(key)).await?;
                closed.ok_or_else(|| ErrorCode::NotFound.error("session not found: it has just been deleted"))
            }
        }
    }

    pub async fn session(&self, id: String) -> Result<SessionInfo> {
        self.session_after(move |core, _| core.session_key(&id)).await
    }

    /// Oldest first.
    pub async fn open_sessions(&self) -> Result<Vec<SessionInfo>> {
        self.call(|core, _| Ok(core.open_sessions().filter_map(|key| core.open_session_info(key)).collect()))
            .await
    }

    /// Open sessions, then closed ones from the latest.
    pub async fn sessions(&self) -> Result<Vec<SessionInfo>> {
        let mut sessions = self.open_sessions().await?;
        let closed = self.recorder.read(|store| store.closed_sessions()).await?;
        let closed_since: std::collections::HashSet<_> = closed.iter().map(|info| info.key).collect();
        sessions.retain(|info| !closed_since.contains(&info.key));
        sessions.extend(closed);
        Ok(sessions)
    }

    /// Asking does not count as a request.
    pub async fn activity(&self) -> Result<Activity> {
        let (reply, answer) = oneshot::channel();
        self.send(|engine| {
            let _ = reply.send(Activity {
                open_sessions: engine.core.open_sessions().len(),
                clients: engine.clients.count(),
                ready_nodes: engine
                    .core
                    .nodes(engine.now)
                    .iter()
                    .filter(|node| node.state == NodeState::Ready)
                    .count(),
                since_last_request: engine.now.saturating_sub(engine.last_request),
            });
        });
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
