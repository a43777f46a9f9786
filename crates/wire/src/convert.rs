//! The core's values as messages, and back.

use flame_core::packed::{self, Packed};
use flame_core::{
    Application, ApplicationSchema, ApplicationSpec, Counts, EndReason, Event, InstanceId, InstanceInfo,
    InstanceState, Isolation, LogChunk, NodeInfo, NodeSpec, NodeState, Outcome, Resources, Result, Run,
    SessionInfo, SessionNumber, SessionSpec, Shim, Status, Suspension, TaskId, TaskInfo, TaskState,
};

use crate::generated::{native, v1};

fn named(name: &str) -> Option<v1::Metadata> {
    Some(v1::Metadata {
        id: name.into(),
        name: name.into(),
    })
}

fn name_of(metadata: Option<v1::Metadata>) -> String {
    metadata.unwrap_or_default().name
}

fn small(count: u64) -> i32 {
    count.try_into().unwrap_or(i32::MAX)
}

fn unsigned(number: impl TryInto<u64>) -> u64 {
    number.try_into().unwrap_or(0)
}

impl From<Resources> for v1::ResourceRequirement {
    fn from(it: Resources) -> Self {
        Self {
            cpu: it.cpu,
            memory: it.memory,
            gpu: small(it.gpu),
        }
    }
}

impl From<v1::ResourceRequirement> for Resources {
    fn from(it: v1::ResourceRequirement) -> Self {
        Self {
            cpu: it.cpu,
            memory: it.memory,
            gpu: unsigned(it.gpu),
        }
    }
}

impl From<Event> for v1::Event {
    fn from(it: Event) -> Self {
        Self {
            code: it.code,
            message: Some(it.message),
            creation_time: it.at as i64,
        }
    }
}

impl From<v1::Event> for Event {
    fn from(it: v1::Event) -> Self {
        Self {
            code: it.code,
            message: it.message.unwrap_or_default(),
            at: unsigned(it.creation_time),
        }
    }
}

impl From<Isolation> for v1::Isolation {
    fn from(it: Isolation) -> Self {
        match it {
            Isolation::None => Self::NoIsolation,
            Isolation::Sandbox => Self::Sandbox,
            Isolation::Microvm => Self::Microvm,
        }
    }
}

/// A level from a newer client reads as the strongest, never as less than was asked for.
fn isolation(number: i32) -> Isolation {
    match number.try_into() {
        Ok(v1::Isolation::NoIsolation) => Isolation::None,
        Ok(v1::Isolation::Sandbox) => Isolation::Sandbox,
        Ok(v1::Isolation::Microvm) | Err(_) => Isolation::Microvm,
    }
}

impl From<ApplicationSpec> for v1::ApplicationSpec {
    fn from(it: ApplicationSpec) -> Self {
        let (shim, own_shim) = match it.shim {
            Shim::Host => (v1::Shim::Host, v1::OwnShim::NoOwnShim),
            Shim::Wasm => (v1::Shim::Wasm, v1::OwnShim::NoOwnShim),
            Shim::Stdio => (v1::Shim::Host, v1::OwnShim::Stdio),
            Shim::Http => (v1::Shim::Host, v1::OwnShim::Http),
        };
        Self {
            shim: shim.into(),
            own_shim: own_shim.into(),
            shim_options: it.shim_options,
            secrets: it.secrets,
            isolation: v1::Isolation::from(it.isolation).into(),
            network: it.network,
            description: it.description,
            labels: it.labels,
            image: it.image,
            command: it.command,
            arguments: it.arguments,
            environments: it
                .environments
                .into_iter()
                .map(|(name, value)| v1::Environment { name, value })
                .collect(),
            working_directory: it.working_directory,
            max_instances: it.max_instances,
            delay_release: it.delay_release,
            schema: it.schema.map(
                |ApplicationSchema {
                     input,
                     output,
                     common_data,
                 }| v1::ApplicationSchema {
                    input,
                    output,
                    common_data,
                },
            ),
            url: it.url,
            installer: it.installer,
        }
    }
}

impl From<v1::ApplicationSpec> for ApplicationSpec {
    fn from(it: v1::ApplicationSpec) -> Self {
        Self {
            shim: match (it.own_shim(), it.shim()) {
                (v1::OwnShim::Stdio, _) => Shim::Stdio,
                (v1::OwnShim::Http, _) => Shim::Http,
                (v1::OwnShim::NoOwnShim, v1::Shim::Wasm) => Shim::Wasm,
                (v1::OwnShim::NoOwnShim, v1::Shim::Host | v1::Shim::Cri) => Shim::Host,
            },
            shim_options: it.shim_options,
            secrets: it.secrets,
            isolation: isolation(it.isolation),
            network: it.network,
            description: it.description,
            labels: it.labels,
            image: it.image,
            command: it.command,
            arguments: it.arguments,
            environments: it
                .environments
                .into_iter()
                .map(|variable| (variable.name, variable.value))
                .collect(),
            working_directory: it.working_directory,
            max_instances: it.max_instances,
            delay_release: it.delay_release,
            schema: it.schema.map(
                |v1::ApplicationSchema {
                     input,
                     output,
                     common_data,
                 }| ApplicationSchema {
                    input,
                    output,
                    common_data,
                },
            ),
            url: it.url,
            installer: it.installer,
        }
    }
}

impl From<Application> for v1::Application {
    fn from(it: Application) -> Self {
        let status = v1::ApplicationStatus {
            state: v1::ApplicationState::Enabled.into(),
            creation_time: it.created as i64,
            revision: it.revision,
            owner: it.owner,
            abandoned: it.abandoned,
        };
        Self {
            metadata: named(&it.name),
            spec: Some(it.spec.into()),
            status: Some(status),
        }
    }
}

impl From<v1::Application> for Application {
    fn from(it: v1::Application) -> Self {
        let status = it.status.unwrap_or_default();
        Self {
            name: name_of(it.metadata),
            spec: it.spec.unwrap_or_default().into(),
            created: unsigned(status.creation_time),
            revision: status.revision,
            owner: status.owner,
            abandoned: status.abandoned,
            parent: None,
        }
    }
}

impl From<SessionSpec> for v1::SessionSpec {
    fn from(it: SessionSpec) -> Self {
        Self {
            application: it.application,
            common_data: it.common_data,
            min_instances: it.min_instances,
            max_instances: it.max_instances,
            batch_size: it.batch_size.max(1),
            tokens: it.tokens,
            isolation: v1::Isolation::from(it.isolation).into(),
            network: it.network,
            priority: it.priority,
            resreq: it.resources.map(Into::into),
            retries: it.retries,
            timeout_ms: it.timeout_ms,
            concurrency: it.concurrency,
            idle_timeout_ms: it.idle_timeout_ms,
        }
    }
}

impl From<v1::SessionSpec> for SessionSpec {
    fn from(it: v1::SessionSpec) -> Self {
        Self {
            application: it.application,
            common_data: it.common_data,
            min_instances: it.min_instances,
            max_instances: it.max_instances,
            priority: it.priority,
            resources: it.resreq.map(Into::into),
            batch_size: it.batch_size,
            tokens: it.tokens,
            isolation: isolation(it.isolation),
            network: it.network,
            retries: it.retries,
            timeout_ms: it.timeout_ms,
            concurrency: it.concurrency,
            idle_timeout_ms: it.idle_timeout_ms,
        }
    }
}

impl From<SessionInfo> for v1::Session {
    fn from(it: SessionInfo) -> Self {
        let (ended_at, reason) = it.ended.unzip();
        let state = match it.suspension {
            _ if ended_at.is_some() => v1::SessionState::Closed,
            None => v1::SessionState::Open,
            Some(Suspension::Suspending) => v1::SessionState::Suspending,
            Some(Suspension::Suspended) => v1::SessionState::Suspended,
        };
        let status = v1::SessionStatus {
            state: state.into(),
            creation_time: it.created as i64,
            completion_time: ended_at.map(|at| at as i64),
            pending: small(it.counts.pending),
            running: small(it.counts.running),
            succeed: small(it.counts.succeeded),
            failed: small(it.counts.failed),
            cancelled: small(it.counts.cancelled),
            events: it.events.into_iter().map(Into::into).collect(),
            key: it.number.0,
            default_resreq: it.spec.resources.is_none(),
            expired: reason == Some(EndReason::Expired),
            lost_because: if let Some(EndReason::Lost(cause)) = reason {
                Some(cause)
            } else {
                None
            },
            expires_at: it.expires_at,
            last_task_at: it.last_task_at,
        };
        let spec = v1::SessionSpec {
            resreq: Some(it.slot.into()),
            ..it.spec.into()
        };
        Self {
            metadata: named(&it.id),
            spec: Some(spec),
            status: Some(status),
        }
    }
}

impl From<v1::Session> for SessionInfo {
    fn from(it: v1::Session) -> Self {
        let status = it.status.unwrap_or_default();
        let mut spec = SessionSpec::from(it.spec.unwrap_or_default());
        let slot = spec.resources.unwrap_or_default();
        if status.default_resreq {
            spec.resources = None;
        }
        let suspension = match status.state() {
            v1::SessionState::Suspending => Some(Suspension::Suspending),
            v1::SessionState::Suspended => Some(Suspension::Suspended),
            v1::SessionState::Open | v1::SessionState::Closed => None,
        };
        let reason = match status.lost_because {
            Some(cause) => EndReason::Lost(cause),
            None if status.expired => EndReason::Expired,
            None => EndReason::Closed,
        };
        Self {
            number: SessionNumber(status.key),
            id: name_of(it.metadata),
            spec,
            slot,
            created: unsigned(status.creation_time),
            ended: status.completion_time.map(|at| (unsigned(at), reason)),
            counts: Counts {
                pending: unsigned(status.pending),
                running: unsigned(status.running),
                succeeded: unsigned(status.succeed),
                failed: unsigned(status.failed),
                cancelled: unsigned(status.cancelled),
            },
            events: status.events.into_iter().map(Into::into).collect(),
            last_task_at: status.last_task_at,
            expires_at: status.expires_at,
            parent: None,
            suspension,
        }
    }
}

pub fn task_to_wire(session_id: &str, task: TaskInfo) -> v1::Task {
    let state = match task.state {
        TaskState::Pending => v1::TaskState::Pending,
        TaskState::Running => v1::TaskState::Running,
        TaskState::Succeed => v1::TaskState::Succeed,
        TaskState::Failed => v1::TaskState::Failed,
        TaskState::Cancelled => v1::TaskState::Cancelled,
    };
    let mut status = v1::TaskStatus {
        state: state.into(),
        creation_time: task.created as i64,
        events: task.events().into_iter().map(Into::into).collect(),
        ..Default::default()
    };
    let mut spec = v1::TaskSpec {
        session_id: session_id.into(),
        input: task.input,
        output: None,
        affinity: task.affinity,
    };
    if let Some((at, outcome)) = task.ended {
        status.completion_time = Some(at as i64);
        status.outcome = outcome.status as u32;
        *(if state == v1::TaskState::Succeed {
            &mut spec.output
        } else {
            &mut status.failure_details
        }) = outcome.output;
    }
    v1::Task {
        metadata: named(&task.id.to_string()),
        spec: Some(spec),
        status: Some(status),
    }
}

pub fn task_from_wire(task: v1::Task) -> TaskInfo {
    let spec = task.spec.unwrap_or_default();
    let status = task.status.unwrap_or_default();
    let unfinished = if status.state() == v1::TaskState::Running {
        TaskState::Running
    } else {
        TaskState::Pending
    };
    let ended = status.completion_time.map(|at| {
        let how = u8::try_from(status.outcome)
            .ok()
            .and_then(Status::from_number)
            .unwrap_or(Status::Failed);
        let outcome = match how {
            Status::Succeeded => Outcome::success(spec.output),
            Status::Cancelled => Outcome::cancelled(),
            _ => {
                let message = status.events.last().map_or("", |event| event.message());
                Outcome {
                    output: status.failure_details,
                    ..Outcome::failure(how, message)
                }
            }
        };
        (unsigned(at), outcome)
    });
    TaskInfo {
        id: name_of(task.metadata).parse().unwrap_or(0),
        state: ended
            .as_ref()
            .map_or(unfinished, |(_, outcome)| outcome.status.state()),
        input: spec.input,
        affinity: spec.affinity,
        created: unsigned(status.creation_time),
        ended,
    }
}

impl From<InstanceInfo> for v1::Executor {
    fn from(it: InstanceInfo) -> Self {
        let state = match it.state {
            InstanceState::Binding => v1::ExecutorState::ExecutorBinding,
            InstanceState::Bound => v1::ExecutorState::ExecutorBound,
            InstanceState::Unbinding => v1::ExecutorState::ExecutorUnbinding,
        };
        Self {
            metadata: named(&it.id),
            spec: Some(v1::ExecutorSpec {
                node: it.node,
                resreq: Some(it.slot.into()),
                shim: v1::Shim::Host.into(),
                application: it.application,
            }),
            status: Some(v1::ExecutorStatus {
                state: state.into(),
                session_id: Some(it.session),
            }),
        }
    }
}

impl From<v1::Executor> for InstanceInfo {
    fn from(it: v1::Executor) -> Self {
        let spec = it.spec.unwrap_or_default();
        let status = it.status.unwrap_or_default();
        let state = match status.state() {
            v1::ExecutorState::ExecutorBound => InstanceState::Bound,
            v1::ExecutorState::ExecutorUnbinding => InstanceState::Unbinding,
            _ => InstanceState::Binding,
        };
        Self {
            id: name_of(it.metadata),
            node: spec.node,
            application: spec.application,
            session: status.session_id.unwrap_or_default(),
            slot: spec.resreq.unwrap_or_default().into(),
            state,
        }
    }
}

impl From<NodeInfo> for v1::Node {
    fn from(
        NodeInfo {
            spec,
            state,
            last_seen,
            draining,
        }: NodeInfo,
    ) -> Self {
        let state = match state {
            NodeState::Unknown => v1::NodeState::Unknown,
            NodeState::Ready => v1::NodeState::Ready,
            NodeState::NotReady => v1::NodeState::NotReady,
        };
        let status = v1::NodeStatus {
            state: state.into(),
            capacity: Some(spec.capacity.into()),
            allocatable: Some(spec.capacity.into()),
            info: Some(v1::NodeInfo {
                arch: spec.arch,
                os: spec.os,
            }),
            addresses: Vec::new(),
            draining,
            last_heartbeat_time: (last_seen / 1000) as i64,
        };
        Self {
            metadata: named(&spec.name),
            spec: Some(v1::NodeSpec {
                hostname: spec.hostname,
            }),
            status: Some(status),
        }
    }
}

impl From<v1::Node> for NodeInfo {
    fn from(it: v1::Node) -> Self {
        let status = it.status.unwrap_or_default();
        let state = match status.state() {
            v1::NodeState::Unknown => NodeState::Unknown,
            v1::NodeState::Ready => NodeState::Ready,
            v1::NodeState::NotReady => NodeState::NotReady,
        };
        let v1::NodeInfo { arch, os } = status.info.unwrap_or_default();
        let spec = NodeSpec {
            name: name_of(it.metadata),
            hostname: it.spec.unwrap_or_default().hostname,
            capacity: status.capacity.unwrap_or_default().into(),
            arch,
            os,
        };
        Self {
            spec,
            state,
            draining: status.draining,
            last_seen: unsigned(status.last_heartbeat_time).saturating_mul(1000),
        }
    }
}

impl native::Run {
    pub fn pack<T: Packed>(first: TaskId, items: &[T]) -> Self {
        Self {
            first,
            packed: packed::pack(items).into(),
        }
    }

    pub fn unpack<T: Packed>(self) -> Result<Run<T>> {
        Ok(Run {
            first: self.first,
            items: packed::unpack(self.packed)?,
        })
    }
}

impl From<LogChunk> for native::Log {
    fn from(it: LogChunk) -> Self {
        Self {
            instance: it.instance.0,
            stderr: it.stderr,
            text: it.text,
            at: it.at,
        }
    }
}

impl native::Log {
    pub fn into_chunk(self, session: &str) -> LogChunk {
        let Self {
            instance,
            stderr,
            text,
            at,
        } = self;
        LogChunk {
            session: session.into(),
            instance: InstanceId(instance),
            at,
            stderr,
            text,
        }
    }
}
