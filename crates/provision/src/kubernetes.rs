//! Workers as pods.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flame_config::KubernetesConfig;
use flame_core::Resources;
use futures_util::stream::LocalBoxStream;
use futures_util::{FutureExt, StreamExt};
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ListParams, WatchEvent, WatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::{Value, json};

use crate::source::{Job, Source};

const LABEL: &str = "flame/cluster";
const CALL_LIMIT: Duration = Duration::from_secs(30);

pub struct Kubernetes {
    config: KubernetesConfig,
    cluster: String,
    resources: Resources,
    api: Option<Api<Pod>>,
    pods: BTreeMap<String, Pod>,
    /// Why each of the pods that the last round removed had ended.
    endings: BTreeMap<String, String>,
    /// The changes since the pods were listed. When it ends or expires, they are listed again.
    watch: Option<LocalBoxStream<'static, kube::Result<WatchEvent<Pod>>>>,
}

async fn in_time<T>(call: impl Future<Output = kube::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(CALL_LIMIT, call)
        .await
        .context("the API server did not answer")?
        .map_err(plain)?)
}

fn plain(error: kube::Error) -> Refusal {
    match error {
        kube::Error::Api(status) => Refusal {
            code: status.code,
            text: status.message.clone(),
        },
        other => Refusal {
            code: 0,
            text: flame_wire::status::root_cause(&other),
        },
    }
}

#[derive(Debug)]
struct Refusal {
    code: u16,
    text: String,
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.code == 0 {
            f.write_str(&self.text)
        } else {
            write!(f, "{} ({})", self.text, self.code)
        }
    }
}

impl std::error::Error for Refusal {}

impl Kubernetes {
    pub fn new(config: KubernetesConfig, cluster: String, resources: Resources) -> Self {
        Self {
            config,
            cluster,
            resources,
            api: None,
            pods: BTreeMap::new(),
            endings: BTreeMap::new(),
            watch: None,
        }
    }

    async fn api(&mut self) -> Result<Api<Pod>> {
        if let Some(api) = &self.api {
            return Ok(api.clone());
        }
        let client = in_time(Client::try_default())
            .await
            .context("cannot find Kubernetes through KUBECONFIG or a service account")?;
        let namespace = self
            .config
            .namespace
            .clone()
            .unwrap_or_else(|| client.default_namespace().into());
        // A chart cannot know the uid of what it is about to create.
        if let Some(owner) = self.config.owner.as_mut().filter(|owner| owner["uid"].is_null()) {
            let [api_version, kind, name] =
                ["apiVersion", "kind", "name"].map(|key| owner[key].as_str().unwrap_or_default());
            let (group, version) = api_version.split_once('/').unwrap_or(("", api_version));
            let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, kind));
            let found = in_time(
                Api::<DynamicObject>::namespaced_with(client.clone(), &namespace, &resource).get(name),
            )
            .await;
            owner["uid"] = found
                .with_context(|| format!("cannot find the pods' owner, {kind} {name}"))?
                .uid()
                .into();
        }
        Ok(self.api.insert(Api::namespaced(client, &namespace)).clone())
    }

    async fn catch_up(&mut self) -> Result<()> {
        while let Some(event) = self.watch.as_mut().and_then(|watch| watch.next().now_or_never()) {
            match event {
                Some(Ok(WatchEvent::Added(pod) | WatchEvent::Modified(pod))) => {
                    drop(self.pods.insert(pod.name_any(), pod))
                }
                Some(Ok(WatchEvent::Deleted(pod))) => drop(self.pods.remove(&pod.name_any())),
                Some(Ok(WatchEvent::Bookmark(_))) => {}
                Some(Ok(WatchEvent::Error(_)) | Err(_)) | None => self.watch = None,
            }
        }
        if self.watch.is_none() {
            let api = self.api().await?;
            let selector = format!("{LABEL}={}", self.cluster);
            let listed = in_time(api.list(&ListParams::default().labels(&selector))).await?;
            self.pods = listed
                .items
                .into_iter()
                .map(|pod| (pod.name_any(), pod))
                .collect();
            let parameters = WatchParams::default().labels(&selector);
            let since = listed.metadata.resource_version.unwrap_or_default();
            // If it is refused, the next round lists again.
            self.watch = in_time(api.watch(&parameters, &since))
                .await
                .ok()
                .map(StreamExt::boxed_local);
        }
        Ok(())
    }

    fn pod(&self, name: &str, command: &[String]) -> Result<Pod> {
        // Reading it as a pod first shows that what is indexed below has the right shape.
        let mut pod = serde_json::to_value(
            serde_json::from_value::<Pod>(self.config.template.clone())
                .context("the template is not a pod")?,
        )?;
        pod["metadata"]["name"] = name.into();
        pod["metadata"]["labels"][LABEL] = self.cluster.as_str().into();
        if let Some(owner) = &self.config.owner {
            pod["metadata"]["ownerReferences"] = json!([owner]);
        }
        let spec = &mut pod["spec"];
        spec["restartPolicy"] = "Never".into();
        if let Some(class) = &self.config.runtime_class {
            spec["runtimeClassName"] = class.as_str().into();
        }
        if spec["automountServiceAccountToken"].is_null() {
            spec["automountServiceAccountToken"] = false.into();
        }
        if spec["containers"][0].is_null() {
            spec["containers"] = json!([{"name": "worker"}]);
        }
        let worker = &mut spec["containers"][0];
        let Resources { cpu, memory, gpu } = self.resources;
        if let Some(image) = &self.config.image {
            worker["image"] = image.as_str().into();
        }
        ensure!(
            worker["image"].is_string(),
            "the worker has no image; set cluster.provisioner.kubernetes.image"
        );
        if worker["terminationMessagePolicy"].is_null() {
            worker["terminationMessagePolicy"] = "FallbackToLogsOnError".into();
        }
        worker["command"] = json!(command);
        worker["args"] = Value::Null;
        for bound in ["requests", "limits"] {
            let amounts = [("cpu", cpu), ("memory", memory), ("nvidia.com/gpu", gpu)]
                .into_iter()
                .filter(|(_, amount)| *amount > 0);
            for (resource, amount) in amounts {
                worker["resources"][bound][resource] = amount.to_string().into();
            }
        }
        Ok(serde_json::from_value(pod)?)
    }
}

/// `None` for a pod that has ended, or been evicted.
fn job(pod: &Pod) -> Option<Job> {
    let status = pod.status.clone().unwrap_or_default();
    let of_container = status
        .container_statuses
        .iter()
        .flatten()
        .find_map(|container| container.state.clone()?.waiting?.reason);
    let of_pod = status
        .conditions
        .iter()
        .flatten()
        .find(|condition| condition.status == "False")
        .and_then(|it| it.message.clone());
    let waits_because = match status.phase.as_deref() {
        Some("Failed" | "Succeeded") => return None,
        Some("Running") => None,
        _ => Some(of_container.or(of_pod).unwrap_or_else(|| "Pending".into())),
    };
    Some(Job {
        name: pod.name_any(),
        waits_because,
        is_ending: pod.metadata.deletion_timestamp.is_some(),
    })
}

fn ending(pod: &Pod) -> String {
    let status = pod.status.clone().unwrap_or_default();
    match status
        .container_statuses
        .iter()
        .flatten()
        .find_map(|container| container.state.clone()?.terminated)
    {
        Some(end) => format!(
            "exit status {}: {}",
            end.exit_code,
            end.message.or(end.reason).unwrap_or_default().trim()
        ),
        None => status
            .message
            .or(status.reason)
            .or(status.phase)
            .unwrap_or_default(),
    }
}

impl Source for Kubernetes {
    const NAME: &str = "Kubernetes";
    const PACE: Duration = Duration::from_millis(500);

    async fn jobs(&mut self) -> Result<Vec<Job>> {
        self.catch_up().await?;
        self.endings.clear();
        let ended = self
            .pods
            .values()
            .filter(|pod| job(pod).is_none() && pod.metadata.deletion_timestamp.is_none());
        for pod in ended.cloned().collect::<Vec<_>>() {
            let cause = ending(&pod);
            tracing::warn!("pod <{}> has ended: {cause}", pod.name_any());
            self.endings.insert(pod.name_any(), cause);
            self.release(&pod.name_any()).await?;
            self.pods.remove(&pod.name_any());
        }
        Ok(self.pods.values().filter_map(job).collect())
    }

    fn cause_of_end(&mut self, name: &str) -> String {
        self.endings
            .remove(name)
            .unwrap_or_else(|| "its pod was deleted".into())
    }

    async fn request(&mut self, name: &str, command: &[String]) -> Result<()> {
        let api = self.api().await?;
        let created = in_time(api.create(&Default::default(), &self.pod(name, command)?)).await?;
        self.pods.insert(name.into(), created);
        Ok(())
    }

    async fn release(&mut self, name: &str) -> Result<()> {
        match in_time(self.api().await?.delete(name, &Default::default())).await {
            Err(error)
                if error
                    .downcast_ref()
                    .is_none_or(|Refusal { code, .. }| *code != 404) =>
            {
                Err(error)
            }
            Ok(_) | Err(_) => Ok(()),
        }
    }
}
