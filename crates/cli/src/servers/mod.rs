//! Running the manager, the worker and the cache, each alone or all together.

mod control;
mod logging;
mod up;

use std::path::PathBuf;

use anyhow::Result;
use flame_cache::Cache;

use flame_config::ClusterConfig;
use flame_config::home::variable;
use flame_config::local::LocalCluster;
use flame_wire::endpoint::{Address, Listener};
use flame_worker::WorkerOptions;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use tokio_util::sync::CancellationToken;

pub use self::control::{Control, stand_by_again};
pub use self::up::{Up, detach};
use crate::signals::stop_signal;

#[derive(clap::Parser)]
#[command(version)]
pub struct Config {
    /// The cluster's file [default: $FLAME_HOME/flame-cluster.yaml, if it exists]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Capacity {
    /// What the worker offers, such as cpu=8,mem=16g; the rest is detected
    #[arg(long)]
    resources: Option<String>,
}

#[derive(clap::Parser)]
#[command(version)]
pub struct Worker {
    #[command(flatten)]
    config: Config,
    #[command(flatten)]
    capacity: Capacity,
    /// The manager's address for clients, or several with commas [default: cluster.endpoint, else
    /// FLAME_ENDPOINT, else the local cluster]
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
    /// The node's name [default: the host's name]
    #[arg(long)]
    name: Option<String>,
}

impl Config {
    /// Also readies this process to be a server.
    fn load(&self) -> Result<ClusterConfig> {
        logging::init();
        // Each instance takes several descriptors, and the usual soft limit is 1024.
        if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(65_536)), hard);
        }
        let config = ClusterConfig::load(self.config.as_deref())?;
        flame_config::print_warnings(&config.warnings);
        Ok(config)
    }
}

impl Capacity {
    fn get(&self) -> Result<flame_core::Resources> {
        let detected = flame_worker::detect_resources();
        Ok(self
            .resources
            .as_deref()
            .map_or(Ok(detected), |text| detected.with_overrides(text))?)
    }
}

fn stop_token() -> CancellationToken {
    let token = CancellationToken::new();
    let signal = stop_signal();
    let cancel = token.clone();
    tokio::spawn(async move {
        signal.await;
        cancel.cancel();
    });
    token
}

pub async fn cache(config: Config) -> Result<()> {
    let config = config.load()?;
    let stop = stop_token();
    let listener = Listener::bind(&flame_cache::address(&config.cache)?, &config.cache.security)?;
    serve_cache(Cache::open(&config, &listener.address)?, listener, stop).await
}

async fn serve_cache(cache: Cache, listener: Listener, stop: CancellationToken) -> Result<()> {
    tracing::info!("the cache listens on {}", listener.address);
    let served = stop.run_until_cancelled(cache.serve(listener)).await;
    cache.stop();
    Ok(served.unwrap_or(Ok(()))?)
}

impl Worker {
    pub async fn run(self) -> Result<()> {
        let config = self.config.load()?;
        let stop = stop_token();
        let pairs = |managers: Vec<Address>| {
            managers
                .into_iter()
                .map(|address| (address.clone(), address.for_workers()))
                .collect()
        };
        let configured = Some(Address::join(&config.endpoints)).filter(|urls| !urls.is_empty());
        let managers = match (
            self.endpoint.or(configured).or(variable("FLAME_ENDPOINT")),
            LocalCluster::running(&config.home),
        ) {
            (Some(urls), _) => pairs(Address::parse_list(&urls)?),
            (None, Some(local)) => {
                vec![(
                    Address::parse(&local.endpoint, 0)?,
                    Address::parse(&local.worker_endpoint, 0)?,
                )]
            }
            (None, None) => pairs(config.managers()),
        };
        flame_worker::run(
            WorkerOptions {
                config,
                managers,
                name: self.name,
                capacity: self.capacity.get()?,
            },
            stop,
        )
        .await
    }
}
