//! `flmctl view`, and the JSON forms that `list` shares.

use anyhow::{Context, Result, bail};
use flame_core::format_size;
use flame_sdk::{
    Application, Client, Event, Isolation, NodeInfo, NodeState, Payload, SessionInfo, Suspension, TaskId,
    TaskInfo,
};
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use crate::output::{self, Format, clock, event_lines};

#[derive(clap::Args)]
pub struct View {
    #[arg(short, long, value_name = "NAME")]
    application: Option<String>,
    #[arg(short, long, value_name = "ID")]
    session: Option<String>,
    /// A task of that session
    #[arg(short, long, value_name = "ID")]
    task: Option<TaskId>,
    #[arg(short, long, value_name = "NAME")]
    node: Option<String>,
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

impl View {
    pub async fn run(self, client: impl Future<Output = Result<Client>>) -> Result<()> {
        let as_json = self.output_format == Format::Json;
        match (self.application, self.session, self.task, self.node) {
            (Some(name), None, None, None) => {
                let application = client.await?.application(&name).await?;
                if as_json {
                    output::json(&application_json(&application))
                } else {
                    show_application(application)
                }
            }
            (None, Some(id), None, None) => {
                let client = client.await?;
                let session = client.session(&id).await?;
                if !as_json {
                    return show_session(&session);
                }
                let mut json = session_json(&session);
                json["tasks"] = Value::Array(
                    client
                        .tasks(&id)
                        .await?
                        .map_ok(|task| task_json(&id, &task))
                        .try_collect()
                        .await?,
                );
                output::json(&json)
            }
            (None, Some(id), Some(task), None) => {
                let client = client.await?;
                let session = client.session(&id).await?;
                let task = client.task(&id, task).await?;
                if as_json {
                    return output::json(&task_json(&id, &task));
                }
                output::fields(
                    [
                        ("Task", task.id.to_string()),
                        ("Session", id),
                        ("Application", session.spec.application),
                        ("State", format!("{:?}", task.state)),
                    ]
                    .into_iter()
                    .chain((!task.affinity.is_empty()).then(|| ("Affinity", affinity(&task).join(", "))))
                    .chain([("Events", event_lines(&task.events()))]),
                )
            }
            (None, None, None, Some(name)) => {
                let node = client
                    .await?
                    .nodes()
                    .await?
                    .into_iter()
                    .find(|node| node.spec.name == name);
                let node = node.with_context(|| format!("node <{name}> not found"))?;
                if as_json {
                    output::json(&node_json(&node))
                } else {
                    show_node(node)
                }
            }
            _ => bail!("unsupported parameters: give -a NAME, -s ID, -s ID -t ID or -n NAME"),
        }
    }
}

fn show_application(Application { name, spec, .. }: Application) -> Result<()> {
    let indented =
        |lines: &mut dyn Iterator<Item = String>| lines.map(|line| format!("\n  {line}")).collect::<String>();
    let schema = spec.schema.unwrap_or_default();
    let types = [
        ("Input", schema.input),
        ("Output", schema.output),
        ("Common Data", schema.common_data),
    ]
    .map(|(label, text)| {
        let schema: Value = text
            .and_then(|text| serde_json::from_str(&text).ok())
            .unwrap_or_default();
        format!("{label}: {}", schema["type"].as_str().unwrap_or("-"))
    });
    let more = [
        (
            "Shim Options",
            indented(
                &mut spec
                    .shim_options
                    .iter()
                    .map(|(name, value)| format!("{name}: {value}")),
            ),
        ),
        ("Secrets", indented(&mut spec.secrets.into_keys())),
        ("Isolation", isolation(spec.isolation, spec.network)),
    ];
    output::fields(
        [
            ("Name", name),
            ("Description", spec.description.unwrap_or_default()),
            ("Shim", format!("{:?}", spec.shim)),
            ("Image", spec.image.unwrap_or_default()),
            ("URL", spec.url.unwrap_or_default()),
            ("Installer", spec.installer.unwrap_or_default()),
            ("Labels", indented(&mut spec.labels.into_iter())),
            ("Command", spec.command.unwrap_or_default()),
            ("Arguments", indented(&mut spec.arguments.into_iter())),
            (
                "Environments",
                indented(
                    &mut spec
                        .environments
                        .iter()
                        .map(|(name, value)| format!("{name}: {value}")),
                ),
            ),
            ("WorkingDir", spec.working_directory.unwrap_or_default()),
            (
                "Max Instances",
                spec.max_instances.unwrap_or_default().to_string(),
            ),
            (
                "Delay Release",
                output::duration(spec.delay_release.unwrap_or_default()),
            ),
            ("Schema", indented(&mut types.into_iter())),
        ]
        .into_iter()
        .chain(more.into_iter().filter(|(_, value)| !value.is_empty())),
    )
}

/// Empty for none.
fn isolation(level: Isolation, network: bool) -> String {
    let name = Isolation::NAMES.iter().skip(1).find(|(_, known)| *known == level);
    name.map(|(name, _)| format!("{name}{}", if network { ", with the network" } else { "" }))
        .unwrap_or_default()
}

fn affinity(task: &TaskInfo) -> Vec<String> {
    task.affinity
        .iter()
        .map(|key| String::from_utf8_lossy(key).into())
        .collect()
}

fn show_session(session: &SessionInfo) -> Result<()> {
    let flame_sdk::Counts {
        pending,
        running,
        succeeded,
        failed,
        ..
    } = session.counts;
    output::fields([
        ("Session", session.id.clone()),
        ("Application", session.spec.application.clone()),
        ("State", session_state(session).into()),
        ("Resources", session.slot.to_string()),
        ("Creation Time", clock(session.created)),
        (
            "Tasks",
            format!("{pending} pending, {running} running, {succeeded} succeed, {failed} failed"),
        ),
        ("Events", event_lines(&session.events)),
    ])
}

pub fn node_state(node: &NodeInfo) -> String {
    if node.draining && node.state == NodeState::Ready {
        "Draining".into()
    } else {
        format!("{:?}", node.state)
    }
}

fn show_node(node: NodeInfo) -> Result<()> {
    let state = node_state(&node);
    let spec = node.spec;
    output::fields([
        ("Name", spec.name),
        ("Hostname", spec.hostname),
        ("Status", state),
        (
            "Capacity",
            format!(
                "\n  CPU: {}\n  Memory: {}\n  GPU: {}",
                spec.capacity.cpu,
                format_size(spec.capacity.memory),
                spec.capacity.gpu
            ),
        ),
        ("Info", format!("\n  Arch: {}\n  OS: {}", spec.arch, spec.os)),
    ])
}

pub fn session_state(session: &SessionInfo) -> &'static str {
    match session.suspension {
        _ if session.ended.is_some() => "Closed",
        Some(Suspension::Suspending) => "Suspending",
        Some(Suspension::Suspended) => "Suspended",
        None => "Open",
    }
}

fn text(payload: &Payload) -> Option<String> {
    payload
        .as_ref()
        .map(|bytes| String::from_utf8_lossy(bytes).into())
}

fn events_json(events: &[Event]) -> Value {
    events
        .iter()
        .map(|event| json!({"code": event.code, "message": event.message, "creation_time": event.at / 1000}))
        .collect()
}

pub fn application_json(application: &Application) -> Value {
    json!({
        "name": application.name,
        "state": "Enabled",
        "creation_time": application.created / 1000,
        "spec": application.spec,
    })
}

pub fn session_json(session: &SessionInfo) -> Value {
    let spec = &session.spec;
    let counts = session.counts;
    json!({
        "id": session.id,
        "application": spec.application,
        "common_data": text(&spec.common_data),
        "creation_time": session.created / 1000,
        "state": session_state(session),
        "pending": counts.pending,
        "running": counts.running,
        "succeed": counts.succeeded,
        "failed": counts.failed,
        "cancelled": counts.cancelled,
        "events": events_json(&session.events),
        "priority": spec.priority,
        "resreq": session.slot,
        "batch_size": spec.batch_size,
        "isolation": spec.isolation,
        "network": spec.network,
    })
}

fn task_json(session_id: &str, task: &TaskInfo) -> Value {
    let output = task
        .ended
        .as_ref()
        .filter(|(_, outcome)| outcome.error().is_none())
        .and_then(|(_, outcome)| text(&outcome.output));
    json!({
        "id": task.id.to_string(),
        "ssn_id": session_id,
        "state": task.state,
        "input": text(&task.input),
        "output": output,
        "affinity": affinity(task),
        "events": events_json(&task.events()),
    })
}

pub fn node_json(node: &NodeInfo) -> Value {
    let spec = &node.spec;
    let state = node_state(node);
    json!({
        "name": spec.name,
        "hostname": spec.hostname,
        "state": state,
        "capacity": spec.capacity,
        "arch": spec.arch,
        "os": spec.os,
    })
}
