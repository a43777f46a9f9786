//! `flmctl list`.

use anyhow::{Result, ensure};
use flame_core::format_size;
use flame_sdk::Client;

use super::view::{application_json, node_json, node_state, session_json, session_state};
use crate::output::{self, Format, clock};

#[derive(clap::Args)]
pub struct List {
    /// List applications
    #[arg(short, long)]
    application: bool,
    /// List sessions, open ones first
    #[arg(short, long)]
    session: bool,
    /// List executors
    #[arg(short, long)]
    executor: bool,
    /// List nodes
    #[arg(short, long)]
    node: bool,
    #[arg(
        short,
        long,
        alias = "output",
        value_enum,
        default_value_t,
        ignore_case = true
    )]
    output_format: Format,
}

impl List {
    pub async fn run(self, client: impl Future<Output = Result<Client>>) -> Result<()> {
        ensure!(
            self.application || self.session || self.executor || self.node,
            "unsupported parameters: give one of -a, -s, -e and -n"
        );
        let client = client.await?;
        if self.application {
            let header = ["Name", "State", "Shim", "Tags", "Created", "Command"];
            self.show(client.applications().await?, application_json, header, |it| {
                let shim = format!("{:?}", it.spec.shim);
                let command = it.spec.command.unwrap_or_default();
                [
                    it.name,
                    "Enabled".into(),
                    shim,
                    it.spec.labels.join(", "),
                    clock(it.created),
                    command,
                ]
            })
        } else if self.session {
            let header = [
                "ID",
                "State",
                "App",
                "Resources",
                "Priority",
                "Pending",
                "Running",
                "Succeed",
                "Failed",
                "Created",
            ];
            self.show(client.sessions().await?, session_json, header, |it| {
                let state = session_state(&it).into();
                let counts = it.counts;
                let [priority, pending, running, succeed, failed] = [
                    it.spec.priority.into(),
                    counts.pending,
                    counts.running,
                    counts.succeeded,
                    counts.failed,
                ]
                .map(|n| n.to_string());
                [
                    it.id,
                    state,
                    it.spec.application,
                    it.slot.to_string(),
                    priority,
                    pending,
                    running,
                    succeed,
                    failed,
                    clock(it.created),
                ]
            })
        } else if self.executor {
            let json = |it: &flame_sdk::InstanceInfo| {
                serde_json::json!({
                    "id": it.id,
                    "state": it.state,
                    "session": it.session,
                    "node": it.node,
                    "resreq": it.slot,
                })
            };
            self.show(
                client.instances().await?,
                json,
                ["ID", "State", "Session", "Node"],
                |it| [it.id, format!("{:?}", it.state), it.session, it.node],
            )
        } else {
            self.show(
                client.nodes().await?,
                node_json,
                ["NAME", "HOSTNAME", "STATUS", "CPU", "MEMORY", "ARCH", "OS"],
                |it| {
                    let state = node_state(&it);
                    let spec = it.spec;
                    [
                        spec.name,
                        spec.hostname,
                        state,
                        spec.capacity.cpu.to_string(),
                        format_size(spec.capacity.memory),
                        spec.arch,
                        spec.os,
                    ]
                },
            )
        }
    }

    fn show<T, const N: usize>(
        &self,
        items: Vec<T>,
        json: impl Fn(&T) -> serde_json::Value,
        header: [&str; N],
        row: impl Fn(T) -> [String; N],
    ) -> Result<()> {
        match self.output_format {
            Format::Json => output::json(&items.iter().map(json).collect::<Vec<_>>()),
            Format::Table => output::table(header, items.into_iter().map(row)),
        }
    }
}
