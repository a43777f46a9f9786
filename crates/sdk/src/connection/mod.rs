//! Finding the manager, and finding it again.

pub mod local;

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use flame_config::home::{home, variable};
use flame_config::local::LocalCluster;
use flame_config::{ClientConfig, print_warnings};
use flame_core::{Error, ErrorCode, Result};
use flame_wire::endpoint::{Address, Channel, MAX_MESSAGE};
use flame_wire::native::engine_client::EngineClient;
use flame_wire::native::{ClusterStatus, Empty};
use flame_wire::security::{Credentials, Role};
use flame_wire::status::{from_status, is_disconnection, root_cause, was_never_sent};
use flame_wire::v1::frontend_client::FrontendClient;

use flame_wire::lock;

/// A manager that is starting beside its client gets this long to listen.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);
/// Among several, one may be about to take over.
const ELECTION_PATIENCE: Duration = Duration::from_secs(15);
const DEFAULT_PATIENCE: Duration = Duration::from_secs(120);
pub(crate) const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Where to connect. The default is what [`crate::Client::connect`] uses.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct ConnectOptions {
    /// Wins over `FLAME_ENDPOINT` and the configuration file. Commas separate several managers.
    pub endpoint: Option<String>,
    /// Wins over `FLAME_API_KEY`.
    pub api_key: Option<String>,
    /// The authority to trust. It wins over `FLAME_CA_FILE` and the configuration file.
    pub ca_file: Option<PathBuf>,
    /// In place of `~/.flame/flame.yaml`.
    pub config_file: Option<PathBuf>,
    /// The `flame` executable that starts a local cluster, if it is neither beside this program nor on
    /// `PATH`.
    pub executable: Option<PathBuf>,
    /// The interpreter in which that cluster finds `flamepy`.
    pub python: Option<PathBuf>,
    /// With it, neither the configuration nor the key is read from the environment.
    #[doc(hidden)]
    pub loaded_config: Option<ClientConfig>,
}

#[derive(Clone)]
pub struct Rpc {
    pub address: Address,
    channel: Channel,
}

impl Rpc {
    pub fn new(address: &Address, credentials: &Credentials) -> Result<Self> {
        Ok(Self {
            address: address.clone(),
            channel: address.channel(credentials, Role::Manager)?,
        })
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
    managers: Vec<Address>,
    pub credentials: Credentials,
    options: ConnectOptions,
    /// The local cluster as first found, if no endpoint was configured.
    pub local: Option<LocalCluster>,
    pub config: ClientConfig,
    /// How long a manager may be away before waiting calls fail.
    pub patience: Duration,
}

impl Connection {
    pub async fn open(options: ConnectOptions) -> Result<(Self, ClusterStatus)> {
        let mut config = match &options.loaded_config {
            Some(config) => config.clone(),
            None => ClientConfig::load(options.config_file.as_deref())?,
        };
        print_warnings(&config.warnings);
        let patience = variable("FLAME_RECONNECT_TIMEOUT").map_or(Ok(DEFAULT_PATIENCE), |seconds| {
            let invalid = |_| {
                ErrorCode::InvalidConfig.error(format!(
                    "FLAME_RECONNECT_TIMEOUT must be whole seconds, not <{seconds}>"
                ))
            };
            seconds
                .trim()
                .parse::<u32>()
                .map(|seconds| Duration::from_secs(seconds.into()))
                .map_err(invalid)
        })?;
        let (endpoint, local) = match options.endpoint.clone().or(config.endpoint.clone()) {
            Some(endpoint) => (endpoint, None),
            None => local::ensure(&options)
                .await
                .map(|cluster| (cluster.endpoint.clone(), Some(cluster)))?,
        };
        let managers = Address::parse_list(&endpoint)?;
        config.endpoint = Some(endpoint);
        let mut credentials = config.credentials();
        if options.api_key.is_some() || options.loaded_config.is_some() {
            credentials.key = options.api_key.clone();
        }
        credentials.tls.ca_file = options
            .ca_file
            .clone()
            .or(credentials.tls.ca_file)
            .or(local.as_ref().and_then(|cluster| cluster.ca_file.clone()));
        let connection = Self {
            rpc: Mutex::new(Rpc::new(&managers[0], &credentials)?),
            managers,
            credentials,
            options,
            local,
            config,
            patience,
        };
        let describe = |rpc: Rpc, _| async move { rpc.engine().describe(Empty {}).await };
        let patience = if connection.managers.len() > 1 {
            ELECTION_PATIENCE.min(connection.patience)
        } else {
            FIRST_PATIENCE
        };
        let status = connection.call_within(patience, true, describe).await?;
        if !(status.oldest_protocol..=status.newest_protocol.max(1)).contains(&flame_wire::CLIENT_PROTOCOL) {
            return Err(ErrorCode::InvalidConfig.error(format!(
                "this client is Flame {} (protocol {}) and the manager is Flame {:.40} (protocols {} to \
                 {}); upgrade the older",
                flame_wire::VERSION,
                flame_wire::CLIENT_PROTOCOL,
                status.version,
                status.oldest_protocol,
                status.newest_protocol
            )));
        }
        Ok((connection, status))
    }

    pub fn rpc(&self) -> Rpc {
        lock(&self.rpc).clone()
    }

    /// After `failed` did not answer. Among several managers, the next is tried.
    /// The local cluster may have moved, or have stopped for want of use. One that a person started is
    /// theirs to restart.
    pub async fn find_again(&self, failed: &Address, may_start: bool) -> Result<()> {
        let found = match &self.local {
            Some(first) if may_start && first.on_demand => Some(local::ensure(&self.options).await?),
            Some(_) => LocalCluster::running(&home()),
            None => None,
        };
        let next = match found {
            Some(cluster) => Address::parse_list(&cluster.endpoint)?.pop(),
            None => self
                .managers
                .iter()
                .position(|manager| manager == failed)
                .map(|at| self.managers[(at + 1) % self.managers.len()].clone()),
        };
        let mut rpc = lock(&self.rpc);
        // Another call may have moved on already.
        if let Some(next) = next.filter(|next| next != failed && rpc.address == *failed) {
            *rpc = Rpc::new(&next, &self.credentials)?;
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
        let mut give_up = None;
        let mut may_have_arrived = false;
        loop {
            let rpc = self.rpc();
            let tried = rpc.address.clone();
            let status = match call(rpc, may_have_arrived).await {
                Ok(reply) => return Ok(reply.into_inner()),
                Err(status) if is_disconnection(&status) || status.code() == tonic::Code::Unavailable => {
                    status
                }
                Err(status) => return Err(from_status(status)),
            };
            // A manager that answers so has done nothing, unless it was stopping.
            may_have_arrived |=
                !was_never_sent(&status) && !status.message().contains(flame_wire::status::STANDBY);
            if (may_have_arrived && !repeatable)
                || Instant::now() > *give_up.get_or_insert(Instant::now() + patience)
            {
                return Err(self.unreachable(&root_cause(&status)));
            }
            tokio::time::sleep(RETRY_PAUSE).await;
            self.find_again(&tried, true).await?;
        }
    }

    pub fn unreachable(&self, cause: &str) -> Error {
        let hint = match self.local {
            Some(_) => "start the local cluster with `flame up`",
            None => {
                "check that the manager runs there, or unset FLAME_ENDPOINT and the configured endpoint to \
                 use a local cluster"
            }
        };
        let hint = if cause.contains("certificate") {
            "check FLAME_CA_FILE, FLAME_CERT_FILE and FLAME_KEY_FILE"
        } else {
            hint
        };
        let tried = if self.managers.len() > 1 {
            Address::join(&self.managers)
        } else {
            self.rpc().address.url("http")
        };
        ErrorCode::Unavailable.error(format!("failed to connect to {tried}: {cause}; {hint}"))
    }
}
