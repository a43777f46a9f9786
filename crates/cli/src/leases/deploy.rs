//! `flame app deploy`.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use flame_sdk::{ApplicationSchema, ApplicationSpec, Client, ErrorCode, NodeState, Resources, SessionSpec};
use flame_wire::lease_app::{self, FUNCTION, FUNCTIONS_KEYWORD, NAME, NAMESPACE, RESOURCES, VERSION, label};
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use super::manifest::Manifest;
use crate::output::say;
use crate::pack;

pub async fn deploy(directory: &Path) -> Result<()> {
    let manifest = Manifest::read(directory)?;
    ensure!(
        directory.join("inference.py").is_file(),
        "{} has no inference.py, which must define `class App`",
        directory.display()
    );
    if std::fs::read(directory.join("packages.txt")).is_ok_and(|list| !list.trim_ascii().is_empty()) {
        eprintln!("warning: packages.txt is ignored; install those system packages on the workers");
    }
    let archive = pack::pack(&pack::project_entries(directory)?)?;
    // A changed secret makes a new version too, since a version never changes.
    let content = format!(
        "{} {:?} {:?}",
        archive.sha256, manifest.environment, manifest.secrets
    );
    let version = hex::encode(&Sha256::digest(content)[..8]);
    let application = lease_app::application_name(manifest.namespace.as_deref(), &manifest.name);
    let version_name = lease_app::version_name(&application, &version);
    let mut identity = vec![label(NAME, &manifest.name), label(VERSION, &version)];
    identity.extend(
        manifest
            .namespace
            .as_ref()
            .map(|namespace| label(NAMESPACE, namespace)),
    );

    let client = crate::client::connect(None).await?;
    let existing = client.application(&application).await.ok();
    let is_same_app =
        |spec: &ApplicationSpec| lease_app::is_pointer(spec) && spec.labels.contains(&identity[0]);
    ensure!(
        existing.as_ref().is_none_or(|it| is_same_app(&it.spec)),
        "another application is already called <{application}>"
    );
    let package = client
        .objects()?
        .put_file(
            &format!("{application}/pkg/{version}.tar.gz"),
            archive.file.path(),
        )
        .await?;
    let mut spec = ApplicationSpec {
        description: manifest.description.clone(),
        command: Some("python".into()),
        arguments: vec!["-m".into(), "flamepy.lease.host".into()],
        environments: manifest.environment,
        secrets: manifest.secrets,
        isolation: manifest.isolation,
        network: manifest.network,
        url: Some(format!("{}/{}", package.endpoint, package.key)),
        installer: Some("requirements".into()),
        ..Default::default()
    };
    let functions = describe(&client, &spec)
        .await
        .with_context(|| format!("cannot deploy <{}>", manifest.name))?;
    let names: Vec<_> = functions.keys().cloned().collect();

    let Resources { cpu, memory, gpu } = manifest.resources;
    spec.labels = identity
        .iter()
        .cloned()
        .chain(names.iter().map(|name| label(FUNCTION, name)))
        .collect();
    spec.labels
        .push(label(RESOURCES, format!("cpu={cpu},mem={memory},gpu={gpu}")));
    spec.schema = Some(ApplicationSchema {
        input: Some(json!({FUNCTIONS_KEYWORD: functions}).to_string()),
        ..Default::default()
    });
    match client.register_application(&version_name, spec).await {
        Err(error) if error.code == ErrorCode::AlreadyExists => {}
        registered => registered?,
    }
    let pointer = ApplicationSpec {
        description: manifest.description,
        labels: identity,
        ..Default::default()
    };
    client.put_application(&application, pointer).await?;
    if !client
        .nodes()
        .await?
        .iter()
        .any(|node| manifest.resources.fits_in(node.spec.capacity))
    {
        eprintln!(
            "warning: no node has {}, so calls will wait for one that does",
            manifest.resources
        );
    }
    say(format_args!(
        "Deployed {}@{version}, with the functions {}.",
        manifest.name,
        names.join(", ")
    ))
}

/// Installs and imports the app on a worker, without setting it up, and returns its functions.
async fn describe(client: &Client, spec: &ApplicationSpec) -> Result<Map<String, Value>> {
    ensure!(
        client
            .nodes()
            .await?
            .iter()
            .any(|node| node.state == NodeState::Ready),
        "no worker is attached to try it on"
    );
    let name = format!("deploying-{}", uuid::Uuid::new_v4().simple());
    client.register_owned_application(&name, spec.clone()).await?;
    // A lease, because that fails at the first error where another session would try again.
    let session = SessionSpec {
        common_data: Some(json!({"describe": true}).to_string().into()),
        resources: Some(Resources::NONE),
        idle_timeout_ms: Some(60_000),
        ..SessionSpec::new(&name)
    };
    let session = client.create_session(session).await?;
    let described = tokio::select! {
        described = session.run(&()) => described,
        () = crate::signals::stop_signal() => Err(ErrorCode::Cancelled.error("interrupted")),
    };
    let ended = session.close().await?.ended;
    client.unregister_application(&name).await?;
    match ended {
        Some((_, flame_sdk::EndReason::Lost(cause))) => Err(anyhow!(cause)),
        _ => Ok(described?),
    }
}
