//! `flame up`: the three servers in one process, each on a thread of its own, as this user's local cluster.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use flame_cache::Cache;
use flame_config::ClusterConfig;
use flame_config::home::variable;
use flame_config::local::{LocalCluster, build_of, log_path};
use flame_manager::{Manager, Ports};
use flame_wire::endpoint::{Address, Listener};
use flame_wire::security::Security;
use flame_worker::WorkerOptions;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{Capacity, Config, control, serve_cache, stop_token};

const DEFAULT_IDLE_SECONDS: u64 = 600;
const MAX_LOG: u64 = 8 << 20;

#[derive(clap::Args)]
pub struct Up {
    #[command(flatten)]
    config: Config,
    #[command(flatten)]
    capacity: Capacity,
    /// Started by a client: leave the terminal, and exit when unused
    #[arg(long, hide = true)]
    pub on_demand: bool,
}

/// Lets go of the starter's terminal and files, so that nobody waits for us on a pipe. Call it before
/// anything is opened.
pub fn detach() {
    let _ = nix::unistd::setsid();
    flame_wire::surroundings::reset_signals();
    let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let numbers: Vec<i32> = open
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect();
    for number in numbers.into_iter().filter(|number| *number > 2) {
        let _ = nix::unistd::close(number);
    }
}

/// The port that was asked for, if any. Else the last run's, which references and clients may still
/// hold, the usual one, or any free one.
fn listen(configured: Option<Address>, last: &str, usual: Address, security: &Security) -> Result<Listener> {
    let bind = |address: Address| Listener::bind(&address, security);
    if let Some(address) = configured {
        return Ok(bind(address)?);
    }
    let last = Address::parse(last, usual.port).map(|last| Address {
        port: last.port,
        ..usual.clone()
    });
    let found = last
        .into_iter()
        .chain([usual.clone()])
        .find_map(|address| bind(address).ok());
    Ok(found.map_or_else(|| bind(Address { port: 0, ..usual }), Ok)?)
}

/// Runs a server on a new thread. When it ends, for whatever reason, everything is asked to stop.
fn spawn<F: Future<Output = Result<()>>>(
    name: &'static str,
    stop: &CancellationToken,
    server: impl FnOnce() -> F + Send + 'static,
) -> Result<impl Future<Output = Result<()>>> {
    let (done, result) = oneshot::channel();
    let stop = stop.clone().drop_guard();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    std::thread::Builder::new().name(name.into()).spawn(move || {
        let result = runtime.block_on(async { server().await });
        runtime.shutdown_background();
        drop((done.send(result), stop));
    })?;
    Ok(async move { result.await.map_err(|_| anyhow!("{name} panicked"))? })
}

impl Up {
    pub async fn run(self) -> Result<()> {
        let mut config = self.config.load()?;
        let capacity = self.capacity.get()?;
        let stop = stop_token();
        let seconds = |text: String| {
            text.trim()
                .parse()
                .ok()
                .with_context(|| format!("FLAME_IDLE_TIMEOUT must be whole seconds, not <{text}>"))
        };
        let idle_seconds = variable("FLAME_IDLE_TIMEOUT").map_or(Ok(DEFAULT_IDLE_SECONDS), seconds)?;
        let last = LocalCluster::last(&config.home).unwrap_or_default();
        let Some(_lock) = LocalCluster::acquire(&config.home)? else {
            bail!(
                "a local cluster is already running at {}; `flame down` stops it",
                last.endpoint
            );
        };

        let clients = listen(
            config.endpoints.first().cloned(),
            &last.endpoint,
            config.managers().remove(0),
            &config.security,
        )?;
        let is_fixed = config.endpoints.first().is_some_and(|address| address.port != 0);
        let workers = listen(
            is_fixed.then(|| clients.address.for_workers()),
            "",
            clients.address.for_workers(),
            &config.security,
        )?;
        let cache_address = flame_cache::address(&config.cache)?;
        let cache_listener = listen(
            config.cache.endpoint.as_ref().map(|_| cache_address.clone()),
            &last.cache_endpoint,
            cache_address,
            &config.cache.security,
        )?;
        config.endpoints = vec![clients.address.clone()];
        let executable = std::env::current_exe()?;
        let cluster = LocalCluster {
            pid: std::process::id(),
            endpoint: clients.address.url("http"),
            worker_endpoint: workers.address.url("http"),
            cache_endpoint: cache_listener.address.url("grpc"),
            ca_file: config.security.tls.ca_file.clone(),
            version: flame_wire::VERSION.into(),
            build: build_of(&executable),
            executable,
            on_demand: self.on_demand,
        };
        let cache = Cache::open(&config, &cache_listener.address)?;
        let Some(manager) = stop
            .run_until_cancelled(Manager::start(&config, Some(cluster.cache_endpoint.clone())))
            .await
            .transpose()?
        else {
            return Ok(());
        };
        let managers = vec![(clients.address.clone(), workers.address.clone())];
        let options = WorkerOptions {
            config: config.clone(),
            managers,
            name: None,
            capacity,
        };

        // The worker stops first, since it needs the others to hand its tasks back.
        let worker_stop = stop.clone();
        let others_stop = CancellationToken::new();
        let cache_stop = others_stop.clone();
        let manager_stop = others_stop.clone();
        let cache = spawn("flame-cache", &stop, || {
            serve_cache(cache, cache_listener, cache_stop)
        })?;
        let worker = spawn("flame-worker", &stop, || flame_worker::run(options, worker_stop))?;
        let served = async {
            let _stop_all = stop.drop_guard_ref();
            let ports = Ports::default();
            tokio::select! {
                biased;
                ended = control::lead(&self.config, &config, &manager, &ports, &manager_stop) => ended,
                failed = control::serve(&config, &ports, clients, workers) => failed,
            }
        };
        let supervised = async {
            let watched = stop
                .run_until_cancelled(watch(&config, &manager, &cluster, idle_seconds))
                .await;
            stop.cancel();
            let stopped = worker.await;
            others_stop.cancel();
            watched.unwrap_or(Ok(())).and(stopped).and(cache.await)
        };
        let (served, supervised) = tokio::join!(served, supervised);
        served.and(supervised)
    }
}

/// It is copied and emptied, not renamed, because our stderr stays open on it.
fn rotate(log: &std::path::Path) {
    if std::fs::metadata(log).is_ok_and(|file| file.len() > MAX_LOG) {
        let _ = std::fs::copy(log, log.with_extension("old.log"));
        let _ = std::fs::write(log, "");
    }
}

/// Announces the cluster once its worker is attached, and returns when one that was started on demand is
/// unused.
async fn watch(
    config: &ClusterConfig,
    manager: &Manager,
    cluster: &LocalCluster,
    idle_seconds: u64,
) -> Result<()> {
    while manager.activity().await?.ready_nodes == 0 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    cluster.publish(&config.home)?;
    tracing::info!(
        "ready at {}, with its state in {}",
        cluster.endpoint,
        config.home.display()
    );
    if !cluster.on_demand {
        return std::future::pending().await;
    }
    loop {
        tokio::time::sleep(Duration::from_secs(idle_seconds.clamp(1, 5))).await;
        rotate(&log_path(&config.home));
        let activity = manager.activity().await?;
        let is_unused = activity.open_sessions + activity.clients == 0
            && activity.since_last_request / 1000 >= idle_seconds;
        // With its home gone, nobody could find it to stop it.
        if is_unused || LocalCluster::last(&config.home).as_ref() != Some(cluster) {
            tracing::info!("stopping, since nobody is using this cluster");
            return Ok(());
        }
    }
}
