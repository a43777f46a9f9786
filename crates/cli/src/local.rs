//! `flame status` and `flame down`. Neither starts a cluster.

use anyhow::{Context, Result};
use flame_config::ClientConfig;
use flame_config::home::home;
use flame_config::local::LocalCluster;
use flame_sdk::{Client, NodeState, Resources};

use crate::output::{self, Format};

#[derive(clap::Args)]
pub struct Status {
    #[arg(short, long, value_enum, default_value_t, ignore_case = true)]
    output: Format,
}

impl Status {
    pub async fn run(self) -> Result<()> {
        let configured = ClientConfig::load(None)?.endpoint;
        let local = if configured.is_none() {
            LocalCluster::running(&home())
        } else {
            None
        };
        let mut options = flame_sdk::ConnectOptions::default();
        let endpoint = configured.or(local.as_ref().map(|cluster| cluster.endpoint.clone()));
        options.endpoint =
            Some(endpoint.context("no local cluster is running; `flame up` or any client starts one")?);
        options.ca_file = local.as_ref().and_then(|cluster| cluster.ca_file.clone());
        let client = Client::connect_with(options).await?;
        let nodes = client.nodes().await?;
        let sessions = client.sessions().await?;
        let ready: Vec<_> = nodes
            .iter()
            .filter(|node| node.state == NodeState::Ready)
            .collect();
        let capacity = ready
            .iter()
            .fold(Resources::NONE, |sum, node| sum + node.spec.capacity);
        let open: Vec<_> = sessions
            .iter()
            .filter(|session| session.ended.is_none())
            .collect();
        let (pending, running) = open.iter().fold((0, 0), |sum, it| {
            (sum.0 + it.counts.pending, sum.1 + it.counts.running)
        });
        let cache = client.objects().ok().map(|objects| objects.endpoint().to_owned());
        let pid = local.map(|cluster| cluster.pid);
        if self.output == Format::Json {
            return output::json(&serde_json::json!({
                "endpoint": client.endpoint(),
                "cache_endpoint": cache,
                "pid": pid,
                "nodes": nodes.len(),
                "ready_nodes": ready.len(),
                "capacity": capacity,
                "open_sessions": open.len(),
                "pending": pending,
                "running": running,
            }));
        }
        let process = pid.map_or_else(String::new, |pid| {
            format!(" (local, process {pid}, state in {})", home().display())
        });
        output::fields([
            ("Endpoint", client.endpoint() + &process),
            ("Cache", cache.unwrap_or_else(|| "-".into())),
            (
                "Nodes",
                format!("{} of {} ready, with {capacity}", ready.len(), nodes.len()),
            ),
            (
                "Sessions",
                format!("{} open, {} closed", open.len(), sessions.len() - open.len()),
            ),
            ("Tasks", format!("{pending} pending, {running} running")),
        ])
    }
}

pub async fn down() -> Result<()> {
    let was_running = flame_sdk::internal::stop_local_cluster().await?;
    output::say(if was_running {
        "The local cluster has stopped."
    } else {
        "No local cluster is running."
    })
}
