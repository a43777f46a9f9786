//! How an instance is started: its command, environment, directories and walls.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flame_core::Isolation;
use flame_wire::frame::SOCKET_VARIABLE;
use flame_wire::shims::{SHIM_PROGRAM, ShimOptions, ShimPlan};
use flame_wire::surroundings::GPUS_VARIABLE;
use tokio::net::UnixListener;

use crate::host::Host;
use crate::instance::Assignment;
use crate::isolation::{self, Jail, RELAY_PORT};
use crate::logs::{Pipes, Readers};
use crate::packages::{Installed, Installer, Request};
use crate::places::{OwnPlaces, Places};
use crate::process::{Process, Program};
use crate::shim::Sockets;
use crate::spares;
use crate::variables::{Environment, Variables, expand};

/// Services of flamepy's own, which can be started before their session is known.
const FORKABLE: [&str; 2] = ["flamepy.runner.runpy", LEASE_HOST];
const LEASE_HOST: &str = "flamepy.lease.host";
/// Tells those services that no other instance shares their working directory, so they may fill it.
const OWN_DIRECTORY_VARIABLE: &str = "FLAME_OWN_DIRECTORY";
const THREAD_COUNTS: [&str; 8] = [
    "BLIS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "POLARS_MAX_THREADS",
    "RAYON_NUM_THREADS",
];

pub(crate) struct Launch {
    revision: u64,
    /// The words that are taken as they are, then those whose variables are expanded.
    literal: Vec<OsString>,
    written: Vec<String>,
    environment: Environment,
    directory: Option<PathBuf>,
    /// The variables that name the instance's own temporary directory.
    scratch_names: Vec<&'static str>,
    jail: Option<Jail>,
    is_forkable: bool,
    spare_linger: Option<Duration>,
    /// Keeps the package from being evicted.
    _package: Option<Installed>,
}

/// A process that has been told nothing of its session yet.
pub(crate) struct Started {
    pub process: Process,
    pub sockets: Sockets,
    pub output: Readers,
    pub relay: Option<UnixListener>,
    pub places: OwnPlaces,
}

impl Launch {
    /// Installs what the application needs.
    pub async fn prepare(host: &Arc<Host>, assignment: &Assignment) -> Result<Self> {
        let Assignment { application, session, gpus, .. } = assignment;
        let (spec, isolation) = (&application.spec, session.spec.isolation);
        let is_isolated = isolation != Isolation::None;
        ensure!(!is_isolated || gpus.is_empty(), "an isolated instance cannot have a GPU");
        let installer = spec.installer.as_deref().map(Installer::parse).transpose()?;
        let python = match (installer, &spec.url) {
            (None, _) | (Some(Installer::Binary), Some(_)) => None,
            (Some(Installer::Binary), None) => {
                host.pythons.for_application(&spec.environments, is_isolated).await.ok()
            }
            (Some(Installer::Python | Installer::Requirements), _) => {
                Some(host.pythons.for_application(&spec.environments, is_isolated).await?)
            }
        };
        let package = match installer.zip(spec.url.clone()) {
            Some((installer, url)) => {
                let tenant = flame_core::split_name(&application.name).0.into();
                let request = Request { url, installer, python: python.clone(), tenant, isolation };
                Some(crate::packages::install(host, application.revision, request).await?)
            }
            None => None,
        };
        let shim = ShimOptions::of(spec)?;
        let module = spec
            .arguments
            .last_chunk()
            .filter(|[flag, module]| flag == "-m" && FORKABLE.contains(&module.as_str()));
        let forked = python.as_ref().zip(module).filter(|_| shim == ShimOptions::Host);
        if forked.is_none() && spec.command.as_deref() == Some("${FLAME_HOME}/bin/uv") {
            host.pythons.uv().await?;
        }

        let mut variables = Variables::new(host, assignment);
        if !host.gpus.is_empty() {
            let names: Vec<_> =
                gpus.iter().filter_map(|gpu| host.gpus.get(*gpu as usize)).map(String::as_str).collect();
            variables.set_default("CUDA_VISIBLE_DEVICES", names.join(","));
            variables.set(GPUS_VARIABLE, names.join(","));
        }
        if forked.is_some() {
            variables.set_default("PYTHONUNBUFFERED", "1");
            variables.set(OWN_DIRECTORY_VARIABLE, if spec.working_directory.is_none() { "1" } else { "" });
            for name in THREAD_COUNTS {
                variables.set_default(name, session.slot.cpu.max(1).to_string());
            }
        }
        let mut jail = is_isolated.then(|| jail(host, assignment));
        if let Some(jail) = &mut jail {
            // It inherits nothing, so it is told of the worker's Python even if it names none.
            if let Ok(own) = host.pythons.with_version(None).await {
                let _ = host.pythons.uv().await;
                variables.offer(&own);
                jail.read_only.extend(own.files());
            }
            jail.read_only.extend(python.iter().flat_map(|python| python.files()));
            jail.read_only.extend(package.iter().map(|package| package.directory.clone()));
        }
        variables.add_installation(
            (!is_isolated).then(|| host.pythons.uv_cache()),
            installer,
            python.as_ref(),
            package.as_ref(),
        );
        let (mut literal, written) = match forked {
            Some((python, [flag, module])) => {
                (vec![python.executable.clone().into(), flag.into(), module.into()], Vec::new())
            }
            None => (
                Vec::new(),
                spec.command
                    .iter()
                    .chain(spec.arguments.iter().filter(|_| spec.command.is_some()))
                    .cloned()
                    .collect(),
            ),
        };
        if shim != ShimOptions::Host && !written.is_empty() {
            let own = spec.environments.keys().chain(spec.secrets.keys()).cloned().collect();
            let plan = ShimPlan { options: shim, is_lease: session.spec.is_lease(), variables: own };
            let home = if is_isolated { Path::new(isolation::HOME) } else { &host.home };
            literal = vec![home.join("bin").join(SHIM_PROGRAM).into(), serde_json::to_string(&plan)?.into()];
        }
        // A spare cannot have been given the GPUs or the key of an instance that is yet to be asked for.
        let is_alike = gpus.is_empty() && !variables.all.contains_key(std::ffi::OsStr::new("FLAME_API_KEY"));
        let spare_linger = forked.and_then(|(_, [_, module])| match isolation {
            Isolation::None if !is_alike => None,
            Isolation::None if module == LEASE_HOST => Some(spares::LINGER),
            // A Runner gains only a millisecond, which is too little to keep a package pinned for.
            Isolation::None => package.is_none().then_some(spares::BRIEF_LINGER),
            Isolation::Sandbox => Some(spares::LINGER),
            Isolation::Microvm => None,
        });
        Ok(Self {
            revision: application.revision,
            literal,
            written,
            environment: variables.all,
            directory: spec.working_directory.as_ref().map(Into::into),
            scratch_names: ["TMPDIR", "TMP", "TEMP"]
                .into_iter()
                .filter(|name| !spec.environments.contains_key(*name) && !spec.secrets.contains_key(*name))
                .collect(),
            jail,
            is_forkable: forked.is_some(),
            spare_linger,
            _package: package,
        })
    }

    pub fn is_isolated(&self) -> bool {
        self.jail.is_some()
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.revision, &self.environment, &self.jail) == (other.revision, &other.environment, &other.jail)
    }

    pub async fn start(self: &Arc<Self>, host: &Arc<Host>) -> Result<Started> {
        ensure!(!self.literal.is_empty() || !self.written.is_empty(), "the application has no command");
        match self.spare_linger {
            Some(linger) => spares::take(host, self, linger).await,
            None => self.start_now(host).await,
        }
    }

    pub async fn start_now(&self, host: &Host) -> Result<Started> {
        match &self.jail {
            Some(jail) => self.start_jailed(host, jail.clone()).await,
            None => self.start_on_host(host).await,
        }
    }

    fn program(&self, places: &Places) -> Program {
        let mut environment = self.environment.clone();
        let sockets =
            [("FLAME_INSTANCE_ENDPOINT", &places.grpc_socket), (SOCKET_VARIABLE, &places.native_socket)];
        let own = self.scratch_names.iter().map(|name| (*name, &places.scratch)).chain(sockets);
        environment.extend(own.map(|(name, path)| (name.into(), path.into())));
        let words = self
            .literal
            .iter()
            .cloned()
            .chain(self.written.iter().map(|word| expand(word, &environment).0))
            .collect();
        Program {
            words,
            environment,
            directory: self.directory.clone().unwrap_or_else(|| places.directory.clone()),
        }
    }

    async fn start_on_host(&self, host: &Host) -> Result<Started> {
        let places = Places::on(host);
        let (own, program) = (OwnPlaces::new(Some(places.clone())), self.program(&places));
        let (native, (output, pipes)) = (listen(&places.native_socket)?, Pipes::new()?);
        for directory in [&program.directory, &places.scratch] {
            std::fs::create_dir_all(directory)
                .with_context(|| format!("cannot create {}", directory.display()))?;
        }
        let process = match self.is_forkable {
            true => host.templates.fork(&program, &host.home, pipes).await?,
            false => Process::spawn(&program, pipes)?,
        };
        Ok(Started {
            process,
            sockets: Sockets { native, grpc: places.grpc_socket, is_remote: false },
            output,
            relay: None,
            places: own,
        })
    }

    async fn start_jailed(&self, host: &Host, mut jail: Jail) -> Result<Started> {
        // Once they are mounted in the sandbox, the sockets need no name outside it.
        let directory = tempfile::tempdir_in(&host.sockets)?;
        let (output, pipes) = Pipes::new()?;
        let mut place = |name: &str, seen| {
            jail.placed.push((directory.path().join(name), seen));
            listen(&directory.path().join(name))
        };
        let (native, relay) =
            (place("native", isolation::NATIVE_SOCKET)?, place("relay", isolation::RELAY_SOCKET)?);
        let process = jail.spawn(host, &self.program(&Places::in_a_jail()), pipes).await?;
        let grpc = process
            .walls
            .as_ref()
            .map(|walls| walls.root.join(&isolation::GRPC_SOCKET[1..]))
            .unwrap_or_default();
        let sockets = Sockets { native, grpc, is_remote: jail.isolation == Isolation::Microvm };
        Ok(Started { process, sockets, output, relay: Some(relay), places: OwnPlaces::new(None) })
    }
}

fn listen(path: &Path) -> Result<UnixListener> {
    UnixListener::bind(path).with_context(|| format!("cannot listen on {}", path.display()))
}

fn jail(host: &Host, Assignment { session, .. }: &Assignment) -> Jail {
    // Published clients dial the address in an object's reference as it is.
    let cache = host.peers().cache.filter(|cache| cache.is_loopback() && !cache.tls && cache.port > 1024);
    let cache_port =
        cache.map(|cache| cache.port).filter(|port| !(RELAY_PORT..RELAY_PORT + 3).contains(port));
    Jail {
        isolation: session.spec.isolation,
        network: session.spec.network,
        cpus: session.slot.cpu,
        memory: session.slot.memory,
        relay_ports: [RELAY_PORT].into_iter().chain(cache_port).collect(),
        ..Default::default()
    }
}
