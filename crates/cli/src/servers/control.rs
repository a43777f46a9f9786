//! Running the manager: standing by, leading, and standing by again.

use std::os::unix::process::CommandExt;

use anyhow::{Context, Result};
use flame_config::{ClusterConfig, StoreLocation};
use flame_manager::{DEPOSED_VARIABLE, Manager, Ports};
use flame_wire::endpoint::{Address, CLIENT_PORT, Listener};
use tokio_util::sync::CancellationToken;

use super::{Config, stop_token};

#[derive(clap::Parser)]
#[command(version)]
pub struct Control {
    #[command(flatten)]
    config: Config,
    /// Where this manager listens [default: the first of cluster.endpoint that is free here]
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
}

#[derive(Debug)]
struct Deposed;

impl std::fmt::Display for Deposed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("this manager has lost its store, and with it the lead")
    }
}

impl std::error::Error for Deposed {}

/// A deposed leader starts afresh, so that none of its state or connections lives on. Any other error is
/// returned.
pub fn stand_by_again(error: anyhow::Error) -> anyhow::Error {
    if !error.is::<Deposed>() {
        return error;
    }
    tracing::warn!("{error}; starting again as a standby");
    let mut words = std::env::args_os();
    let executable = std::env::current_exe()
        .ok()
        .filter(|path| path.exists())
        .unwrap_or_else(|| "/proc/self/exe".into());
    let failed = std::process::Command::new(executable)
        .arg0(words.next().unwrap_or_default())
        .args(words)
        .env(DEPOSED_VARIABLE, "1")
        .exec();
    error.context(failed)
}

impl Control {
    pub async fn run(self) -> Result<()> {
        let config = self.config.load()?;
        let stop = stop_token();
        let choices = self.endpoint.map_or_else(
            || Ok(config.managers()),
            |url| Address::parse(&url, CLIENT_PORT).map(|address| vec![address]),
        )?;
        let bound = choices
            .iter()
            .map(|address| Listener::bind(address, &config.security));
        let clients = bound.reduce(Result::or).context("there is no endpoint")??;
        let workers = Listener::bind(&clients.address.for_workers(), &config.security)?;
        let ports = Ports::default();
        let cache = config.cache.endpoint_or_default().url("grpc");
        // Only with PostgreSQL is there anything to say before the manager is ready. Otherwise callers just
        // wait.
        let may_stand_by = matches!(config.storage, StoreLocation::Postgres { .. });
        let is_ready = CancellationToken::new();
        let serving = async {
            if !may_stand_by {
                is_ready.cancelled().await;
            }
            serve(&config, &ports, clients, workers).await
        };
        let leading = async {
            let Some(manager) = stop
                .run_until_cancelled(Manager::start(&config, Some(cache)))
                .await
            else {
                return Ok(());
            };
            is_ready.cancel();
            lead(&self.config, &config, &manager?, &ports, &stop).await
        };
        tokio::select! {
            ended = leading => ended,
            failed = serving => failed,
        }
    }
}

pub(super) async fn serve(
    config: &ClusterConfig,
    ports: &Ports,
    clients: Listener,
    workers: Listener,
) -> Result<()> {
    tracing::info!(
        "the manager listens on {} for clients and on {} for workers",
        clients.address,
        workers.address
    );
    if config.security.allows_anyone {
        tracing::warn!(
            "cluster.insecure_allow_anyone is set: anyone who can reach {} can run commands on the workers",
            clients.address
        );
    }
    if !clients.address.is_loopback() && config.cache.endpoint.is_none() {
        tracing::warn!("cache.endpoint is not set, so other machines cannot reach the object cache");
    }
    Ok(ports.serve(clients, workers).await?)
}

/// Opens the ports, and returns when the manager has stopped.
pub(super) async fn lead(
    flags: &Config,
    config: &ClusterConfig,
    manager: &Manager,
    ports: &Ports,
    stop: &CancellationToken,
) -> Result<()> {
    ports.open(manager, flame_gateway::router(manager.clone(), config));
    let mut worker = vec![std::env::current_exe()?.display().to_string(), "worker".into()];
    if let Some(file) = &flags.config {
        worker.extend([
            "--config".into(),
            std::path::absolute(file)?.display().to_string(),
        ]);
    }
    let provisioning = async {
        flame_provision::run(manager.clone(), config.clone(), worker).await;
        std::future::pending().await
    };
    tokio::select! {
        () = stop.cancelled() => manager.stop().await,
        () = manager.deposed() => return Err(Deposed.into()),
        () = provisioning => {}
    }
    Ok(())
}
