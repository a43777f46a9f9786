//! Between the core's model and the stored forms, field by field. A change to the model stops here.

use flame_core as model;

use super::stored;

impl From<model::Application> for stored::Application {
    fn from(value: model::Application) -> Self {
        Self {
            name: value.name,
            spec: value.spec.into(),
            created: value.created,
            revision: value.revision,
            owner: value.owner,
            parent: value.parent.map(|parent| parent.0),
        }
    }
}

impl From<stored::Application> for model::Application {
    fn from(value: stored::Application) -> Self {
        Self {
            name: value.name,
            spec: value.spec.into(),
            created: value.created,
            revision: value.revision,
            owner: value.owner,
            abandoned: false,
            parent: value.parent.map(model::SessionNumber),
        }
    }
}

impl From<model::SessionInfo> for stored::Session {
    fn from(value: model::SessionInfo) -> Self {
        Self {
            key: value.number.0,
            id: value.id,
            spec: value.spec.into(),
            slot: value.slot.into(),
            created: value.created,
            ended: value.ended.map(|(at, reason)| (at, reason.into())),
            counts: value.counts.into(),
            events: value.events.into_iter().map(Into::into).collect(),
            last_task_at: value.last_task_at,
            expires_at: value.expires_at,
            suspension: value.suspension.map(Into::into),
            parent: value.parent.map(|parent| parent.0),
        }
    }
}

impl From<stored::Session> for model::SessionInfo {
    fn from(value: stored::Session) -> Self {
        Self {
            number: model::SessionNumber(value.key),
            id: value.id,
            spec: value.spec.into(),
            slot: value.slot.into(),
            created: value.created,
            ended: value.ended.map(|(at, reason)| (at, reason.into())),
            counts: value.counts.into(),
            events: value.events.into_iter().map(Into::into).collect(),
            last_task_at: value.last_task_at,
            expires_at: value.expires_at,
            suspension: value.suspension.map(Into::into),
            parent: value.parent.map(model::SessionNumber),
        }
    }
}

impl From<model::NodeRecord> for stored::Node {
    fn from(value: model::NodeRecord) -> Self {
        Self {
            name: value.spec.name,
            hostname: value.spec.hostname,
            capacity: value.spec.capacity.into(),
            arch: value.spec.arch,
            os: value.spec.os,
            joined: value.joined,
            draining: value.draining,
        }
    }
}

impl From<stored::Node> for model::NodeRecord {
    fn from(value: stored::Node) -> Self {
        let spec = model::NodeSpec {
            name: value.name,
            hostname: value.hostname,
            capacity: value.capacity.into(),
            arch: value.arch,
            os: value.os,
        };
        Self {
            spec,
            joined: value.joined,
            draining: value.draining,
        }
    }
}

impl From<model::EndReason> for stored::EndReason {
    fn from(value: model::EndReason) -> Self {
        match value {
            model::EndReason::Closed => Self::Closed,
            model::EndReason::Expired => Self::Expired,
            model::EndReason::Lost(cause) => Self::Lost(cause),
        }
    }
}

impl From<stored::EndReason> for model::EndReason {
    fn from(value: stored::EndReason) -> Self {
        match value {
            stored::EndReason::Closed => Self::Closed,
            stored::EndReason::Expired => Self::Expired,
            stored::EndReason::Lost(cause) => Self::Lost(cause),
        }
    }
}

impl From<model::Shim> for stored::Shim {
    fn from(value: model::Shim) -> Self {
        match value {
            model::Shim::Host => Self::Host,
            model::Shim::Wasm => Self::Wasm,
            model::Shim::Stdio => Self::Stdio,
            model::Shim::Http => Self::Http,
        }
    }
}

impl From<stored::Shim> for model::Shim {
    fn from(value: stored::Shim) -> Self {
        match value {
            stored::Shim::Host => Self::Host,
            stored::Shim::Wasm => Self::Wasm,
            stored::Shim::Stdio => Self::Stdio,
            stored::Shim::Http => Self::Http,
        }
    }
}

impl From<model::Isolation> for stored::Isolation {
    fn from(value: model::Isolation) -> Self {
        match value {
            model::Isolation::None => Self::None,
            model::Isolation::Sandbox => Self::Sandbox,
            model::Isolation::Microvm => Self::Microvm,
        }
    }
}

impl From<stored::Isolation> for model::Isolation {
    fn from(value: stored::Isolation) -> Self {
        match value {
            stored::Isolation::None => Self::None,
            stored::Isolation::Sandbox => Self::Sandbox,
            stored::Isolation::Microvm => Self::Microvm,
        }
    }
}

impl From<model::Suspension> for stored::Suspension {
    fn from(value: model::Suspension) -> Self {
        match value {
            model::Suspension::Suspending => Self::Suspending,
            model::Suspension::Suspended => Self::Suspended,
        }
    }
}

impl From<stored::Suspension> for model::Suspension {
    fn from(value: stored::Suspension) -> Self {
        match value {
            stored::Suspension::Suspending => Self::Suspending,
            stored::Suspension::Suspended => Self::Suspended,
        }
    }
}

impl From<model::Resources> for stored::Resources {
    fn from(value: model::Resources) -> Self {
        Self {
            cpu: value.cpu,
            memory: value.memory,
            gpu: value.gpu,
        }
    }
}

impl From<stored::Resources> for model::Resources {
    fn from(value: stored::Resources) -> Self {
        Self {
            cpu: value.cpu,
            memory: value.memory,
            gpu: value.gpu,
        }
    }
}

impl From<model::ApplicationSchema> for stored::Schema {
    fn from(value: model::ApplicationSchema) -> Self {
        Self {
            input: value.input,
            output: value.output,
            common_data: value.common_data,
        }
    }
}

impl From<stored::Schema> for model::ApplicationSchema {
    fn from(value: stored::Schema) -> Self {
        Self {
            input: value.input,
            output: value.output,
            common_data: value.common_data,
        }
    }
}

impl From<model::ApplicationSpec> for stored::ApplicationSpec {
    fn from(value: model::ApplicationSpec) -> Self {
        Self {
            shim: value.shim.into(),
            description: value.description,
            labels: value.labels,
            image: value.image,
            command: value.command,
            arguments: value.arguments,
            environments: value.environments,
            working_directory: value.working_directory,
            max_instances: value.max_instances,
            delay_release: value.delay_release,
            schema: value.schema.map(Into::into),
            url: value.url,
            installer: value.installer,
            isolation: value.isolation.into(),
            network: value.network,
            shim_options: value.shim_options,
            secrets: value.secrets,
        }
    }
}

impl From<stored::ApplicationSpec> for model::ApplicationSpec {
    fn from(value: stored::ApplicationSpec) -> Self {
        Self {
            shim: value.shim.into(),
            description: value.description,
            labels: value.labels,
            image: value.image,
            command: value.command,
            arguments: value.arguments,
            environments: value.environments,
            working_directory: value.working_directory,
            max_instances: value.max_instances,
            delay_release: value.delay_release,
            schema: value.schema.map(Into::into),
            url: value.url,
            installer: value.installer,
            isolation: value.isolation.into(),
            network: value.network,
            shim_options: value.shim_options,
            secrets: value.secrets,
        }
    }
}

impl From<model::SessionSpec> for stored::SessionSpec {
    fn from(value: model::SessionSpec) -> Self {
        Self {
            application: value.application,
            min_instances: value.min_instances,
            max_instances: value.max_instances,
            priority: value.priority,
            resources: value.resources.map(Into::into),
            retries: value.retries,
            timeout_ms: value.timeout_ms,
            concurrency: value.concurrency,
            idle_timeout_ms: value.idle_timeout_ms,
            batch_size: value.batch_size,
            tokens: value.tokens,
            isolation: value.isolation.into(),
            network: value.network,
        }
    }
}

impl From<stored::SessionSpec> for model::SessionSpec {
    fn from(value: stored::SessionSpec) -> Self {
        Self {
            application: value.application,
            min_instances: value.min_instances,
            max_instances: value.max_instances,
            priority: value.priority,
            resources: value.resources.map(Into::into),
            retries: value.retries,
            timeout_ms: value.timeout_ms,
            concurrency: value.concurrency,
            idle_timeout_ms: value.idle_timeout_ms,
            batch_size: value.batch_size,
            tokens: value.tokens,
            isolation: value.isolation.into(),
            network: value.network,
            // It has a column of its own.
            common_data: None,
        }
    }
}

impl From<model::Counts> for stored::Counts {
    fn from(value: model::Counts) -> Self {
        Self {
            pending: value.pending,
            running: value.running,
            succeeded: value.succeeded,
            failed: value.failed,
            cancelled: value.cancelled,
        }
    }
}

impl From<stored::Counts> for model::Counts {
    fn from(value: stored::Counts) -> Self {
        Self {
            pending: value.pending,
            running: value.running,
            succeeded: value.succeeded,
            failed: value.failed,
            cancelled: value.cancelled,
        }
    }
}

impl From<model::Event> for stored::Event {
    fn from(value: model::Event) -> Self {
        Self {
            code: value.code,
            message: value.message,
            at: value.at,
        }
    }
}

impl From<stored::Event> for model::Event {
    fn from(value: stored::Event) -> Self {
        Self {
            code: value.code,
            message: value.message,
            at: value.at,
        }
    }
}

impl From<model::ApiKey> for stored::ApiKey {
    fn from(value: model::ApiKey) -> Self {
        Self {
            id: value.id,
            digest: value.digest,
            tenant: value.tenant,
            name: value.name,
            created: value.created,
            expires: value.expires,
            join: value.join,
        }
    }
}

impl From<stored::ApiKey> for model::ApiKey {
    fn from(value: stored::ApiKey) -> Self {
        Self {
            id: value.id,
            digest: value.digest,
            tenant: value.tenant,
            name: value.name,
            created: value.created,
            expires: value.expires,
            join: value.join,
        }
    }
}
