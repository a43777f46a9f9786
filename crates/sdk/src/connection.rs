//! Finding the manager, and finding it again.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use flame_core::{Error, ErrorCode, Result};
use flame_wire::config::{ClientConfig, print_warnings};
use flame_wire::endpoint::{Address, CLIENT_PORT, MAX_MESSAGE};
use flame_wire::home::{home, variable};
use flame_wire::local::LocalCluster;
use flame_wire::native::engine_client::EngineClient;
use flame_wire::native::{ClusterStatus, Empty};
use flame_wire::status::{from_status, is_disconnection, root_cause, was_never_sent};
use flame_wire::v1::frontend_client::FrontendClient;
use tonic::transport::Channel;

use crate::{local, lock};

/// A manager that is starting beside its client gets this long to listen.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);
const DEFAULT_PATIENCE: Duration = Duration::from_secs(120);
pub(crate) const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Where to connect. The default is what [`crate::Client::connect`] uses.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ConnectOptions {
    /// Wins over `FLAME_ENDPOINT` and the configuration file.
    pub endpoint: Option<String>,
    /// In place of `~/.flame/flame.yaml`.
    pub config_file: Option<PathBuf>,
    /// The `flame` executable that starts a local cluster, if it is neither beside this program nor on `PATH`.
    pub executable: Option<PathBuf>,
    /// The interpreter in which that cluster finds `flamepy`.
    pub python: Option<PathBuf>,
}

#[derive(Clone)]
pub(crate) struct Rpc {
    pub endpoint: String,
    channel: Channel,
}

impl Rpc {
    fn new(endpoint: &str) -> Result<Self> {
        Ok(Self { endpoint: endpoint.into(), channel: Address::parse(endpoint, CLIENT_PORT)?.channel()? })
    }

    pub fn frontend(self) -> FrontendClient<Channel> {
        FrontendClient::new(self.channel).max_decoding_message_size(MAX_MESSAGE)
    }

    pub fn engine(self) -> EngineClient<Channel> {
        EngineClient::new(self.channel).max_decoding_message_size(MAX_MESSAGE)
    }
}

pub(crate) struct Connection {
    rpc: Mutex<Rpc>,
    options: ConnectOptions,
    /// The local cluster as first found, if no endpoint was configured.
    pub local: Option<LocalCluster>,
    pub config: ClientConfig,
    /// How long a manager may be away before waiting calls fail.
    pub patience: Duration,
}

impl Connection {
    pub async fn open(options: ConnectOptions) -> Result<(Self, ClusterStatus)> {
        let config = ClientConfig::load(options.config_file.as_deref())?;
        print_warnings(&config.warnings);
        let patience = variable("FLAME_RECONNECT_TIMEOUT").map_or(Ok(DEFAULT_PATIENCE), |seconds| {
            let invalid = |_| {
                ErrorCode::InvalidConfig
                    .error(format!("FLAME_RECONNECT_TIMEOUT must be whole seconds, not <{seconds}>"))
            };
            seconds.trim().parse::<u32>().map(|seconds| Duration::from_secs(seconds.into())).map_err(invalid)
        })?;
        let (endpoint, local) = match options.endpoint.clone().or(config.endpoint.clone()) {
            Some(endpoint) => (endpoint, None),
            None => local::ensure(&options).await.map(|cluster| (cluster.endpoint.clone(), Some(cluster)))?,
        };
        let connection = Self { rpc: Mutex::new(Rpc::new(&endpoint)?), options, local, config, patience };
        let describe = |rpc: Rpc, _| async move { rpc.engine().describe(Empty {}).await };
        let status = connection.call_within(FIRST_PATIENCE, true, describe).await?;
        Ok((connection, status))
    }

    pub fn rpc(&self) -> Rpc {
        lock(&self.rpc).clone()
    }

    /// The local cluster may have moved, or have stopped for want of use. One that a person started is theirs to restart.
    pub async fn find_again(&self, may_start: bool) -> Result<()> {
        let found = match &self.local {
            Some(first) if may_start && first.on_demand => Some(local::ensure(&self.options).await?),
            Some(_) => LocalCluster::running(&home()),
            None => None,
        };
        if let Some(cluster) = found.filter(|cluster| cluster.endpoint != self.rpc().endpoint) {
            *lock(&self.rpc) = Rpc::new(&cluster.endpoint)?;
        }
        Ok(())
    }

    /// Calls until the manager answers. `call` is told whether an earlier try may have taken effect.
    pub async fn call<T, F>(&self, call: impl Fn(Rpc, bool) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.call_within(self.patience, true, call).await
    }

    /// Unless it is `repeatable`, a call is tried again only if it never left.
    pub async fn call_within<T, F>(
        &self,
        patience: Duration,
        repeatable: bool,
        call: impl Fn(Rpc, bool) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        let (mut give_up, mut may_have_arrived) = (None, false);
        loop {
            let status = match call(self.rpc(), may_have_arrived).await {
                Ok(reply) => return Ok(reply.into_inner()),
                Err(status) if is_disconnection(&status) || status.code() == tonic::Code::Unavailable => {
                    status
                }
                Err(status) => return Err(from_status(status)),
            };
            may_have_arrived |= !was_never_sent(&status);
            if (may_have_arrived && !repeatable)
                || Instant::now() > *give_up.get_or_insert(Instant::now() + patience)
            {
                return Err(self.unreachable(&root_cause(&status)));
            }
            tokio::time::sleep(RETRY_PAUSE).await;
            self.find_again(true).await?;
        }
    }

    pub fn unreachable(&self, cause: &str) -> Error {
        let hint = match self.local {
            Some(_) => "start the local cluster with `flame up`",
            None => {
                "check that the manager runs there, or unset FLAME_ENDPOINT and the configured endpoint to use a local cluster"
            }
        };
        ErrorCode::Unavailable.error(format!("failed to connect to {}: {cause}; {hint}", self.rpc().endpoint))
    }
}
