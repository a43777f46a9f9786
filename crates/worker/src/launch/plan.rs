//! How an instance will start: its root, runtime, variables and limits. A plan depends only on its `inputs`.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use flame_core::{ApplicationSpec, Isolation};
use flame_wire::frame::SOCKET_VARIABLE;
use flame_wire::shims::{SHIM_PROGRAM, ShimOptions, ShimSettings};
use flame_wire::surroundings::GPUS_VARIABLE;

use super::directories::InstancePaths;
use super::inputs::{Assignment, Environment, Software, Worker};
use super::variables::{Variables, expand};
use crate::isolation::inside::{self, RELAY_PORT};
use crate::isolation::{Limits, Sandbox};
use crate::process::Program;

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
/// How long a spare waits for a session.
const LINGER: Duration = Duration::from_secs(120);

/// Enough for a program that makes one service after another.
const BRIEF_LINGER: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Plan {
    /// The application's.
    revision: u64,
    pub root: Root,
    pub runtime: Runtime,
    variables: Environment,
    /// Only isolation enforces them.
    pub limits: Limits,
    /// The application's working directory, if it names one.
    directory: Option<PathBuf>,
    /// The variables that name the instance's own temporary directory.
    scratch_names: Vec<&'static str>,
    /// How long a process that is started ahead for this plan is kept, if one can be.
    pub spare_linger: Option<Duration>,
}

/// Which files, processes and network an instance sees. `Launcher::start_now` has an arm for each.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Root {
    /// The worker's own.
    Worker,
    /// Those of a sandbox, or of a microVM inside one.
    Isolated(Sandbox),
}

impl Root {
    /// Whether the worker's own paths and variables mean nothing there.
    fn is_isolated(&self) -> bool {
        match self {
            Self::Worker => false,
            Self::Isolated(_) => true,
        }
    }
}

/// What runs there. The variables in the application's own `words` are expanded at the start.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Runtime {
    /// A service of flamepy's, which a template can fork.
    Flamepy {
        python: PathBuf,
        module: String,
    },
    Command {
        words: Vec<String>,
    },
    /// This executable, serving the application's command. `settings` is a [`ShimSettings`] in JSON.
    Shim {
        executable: PathBuf,
        settings: String,
        words: Vec<String>,
    },
    /// The application has no command.
    Missing,
}

/// The module of flamepy's that the application runs, if it is one that can start before its session is
/// known.
pub(super) fn forkable_module<'a>(spec: &'a ApplicationSpec, software: &Software) -> Option<&'a str> {
    let [flag, module] = spec.arguments.last_chunk()?;
    let is_forkable = flag == "-m" && FORKABLE.contains(&module.as_str());
    let is_run_directly = software.python.is_some() && software.shim == ShimOptions::Host;
    (is_forkable && is_run_directly).then_some(module)
}

impl Plan {
    pub fn new(worker: &Worker, assignment: &Assignment, software: Software) -> Result<Self> {
        let Assignment {
            application, session, ..
        } = assignment;
        let spec = &application.spec;
        let module = forkable_module(spec, &software);
        let root = root(worker, assignment, &software);
        let variables = variables(worker, assignment, &software, &root, module.is_some());
        let is_set = |name: &str| spec.environments.contains_key(name) || spec.secrets.contains_key(name);
        Ok(Self {
            revision: application.revision,
            spare_linger: module
                .and_then(|module| spare_linger(assignment, &software, &root, module, &variables)),
            runtime: runtime(worker, assignment, software, &root, module)?,
            root,
            variables,
            limits: Limits {
                cpus: session.slot.cpu,
                memory: session.slot.memory,
            },
            directory: spec.working_directory.as_ref().map(Into::into),
            scratch_names: ["TMPDIR", "TMP", "TEMP"]
                .into_iter()
                .filter(|name| !is_set(name))
                .collect(),
        })
    }

    pub fn is_isolated(&self) -> bool {
        self.root.is_isolated()
    }

    /// Whether a process that was started for `other` will do for this plan.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.revision == other.revision
            && self.variables == other.variables
            && self.root == other.root
            && (!self.is_isolated() || self.limits == other.limits)
    }

    /// The command line, for an instance that has these paths.
    pub fn program(&self, paths: &InstancePaths) -> Program {
        let mut environment = self.variables.clone();
        for name in &self.scratch_names {
            environment.insert(name.into(), paths.scratch.clone().into());
        }
        environment.insert("FLAME_INSTANCE_ENDPOINT".into(), paths.grpc_socket.clone().into());
        environment.insert(SOCKET_VARIABLE.into(), paths.native_socket.clone().into());

        let expanded = |words: &[String]| -> Vec<OsString> {
            words.iter().map(|word| expand(word, &environment).0).collect()
        };
        let words = match &self.runtime {
            Runtime::Flamepy { python, module } => vec![python.into(), "-m".into(), module.into()],
            Runtime::Command { words } => expanded(words),
            Runtime::Shim {
                executable,
                settings,
                words,
            } => [vec![executable.into(), settings.into()], expanded(words)].concat(),
            Runtime::Missing => Vec::new(),
        };
        let directory = self.directory.as_ref().unwrap_or(&paths.directory).clone();
        Program {
            words,
            environment,
            directory,
        }
    }
}

/// The rest of the plan follows from this choice.
fn root(worker: &Worker, assignment: &Assignment, software: &Software) -> Root {
    if !assignment.asks_for_isolation() {
        return Root::Worker;
    }
    let mut relay_ports = vec![RELAY_PORT];
    // Published clients dial the address in an object's reference as it is.
    if let Some(cache) = &worker.addresses.cache
        && cache.is_loopback()
        && !cache.tls
        && cache.port > 1024
        && !(RELAY_PORT..RELAY_PORT + 3).contains(&cache.port)
    {
        relay_ports.push(cache.port);
    }
    let mut read_only = software.python_files.clone();
    if let Some(package) = &software.package {
        read_only.push(package.directory.clone());
    }
    let spec = &assignment.session.spec;
    Root::Isolated(Sandbox {
        isolation: spec.isolation,
        network: spec.network,
        read_only,
        relay_ports,
        ..Default::default()
    })
}

fn runtime(
    worker: &Worker,
    assignment: &Assignment,
    software: Software,
    root: &Root,
    module: Option<&str>,
) -> Result<Runtime> {
    let spec = &assignment.application.spec;
    if let (Some(python), Some(module)) = (software.python, module) {
        return Ok(Runtime::Flamepy {
            python: python.executable,
            module: module.into(),
        });
    }
    let Some(command) = &spec.command else {
        return Ok(Runtime::Missing);
    };
    let words = std::iter::once(command).chain(&spec.arguments).cloned().collect();
    if software.shim == ShimOptions::Host {
        return Ok(Runtime::Command { words });
    }
    let settings = ShimSettings {
        options: software.shim,
        is_lease: assignment.session.spec.is_lease(),
        variables: spec
            .environments
            .keys()
            .chain(spec.secrets.keys())
            .cloned()
            .collect(),
    };
    let home = if root.is_isolated() {
        Path::new(inside::HOME)
    } else {
        &worker.home
    };
    Ok(Runtime::Shim {
        executable: home.join("bin").join(SHIM_PROGRAM),
        settings: serde_json::to_string(&settings)?,
        words,
    })
}

fn variables(
    worker: &Worker,
    assignment: &Assignment,
    software: &Software,
    root: &Root,
    is_flamepy: bool,
) -> Environment {
    let mut variables = Variables::new(worker, assignment, root.is_isolated());
    if !worker.gpus.is_empty() {
        let own = assignment
            .gpus
            .iter()
            .filter_map(|gpu| worker.gpus.get(*gpu as usize));
        let names = own.map(String::as_str).collect::<Vec<_>>().join(",");
        variables.set_default("CUDA_VISIBLE_DEVICES", &names);
        variables.set(GPUS_VARIABLE, &names);
    }
    if is_flamepy {
        let has_own_directory = assignment.application.spec.working_directory.is_none();
        variables.set_default("PYTHONUNBUFFERED", "1");
        variables.set(OWN_DIRECTORY_VARIABLE, if has_own_directory { "1" } else { "" });
        for name in THREAD_COUNTS {
            variables.set_default(name, assignment.session.slot.cpu.max(1).to_string());
        }
    }
    // An isolated instance inherits nothing, so it is told of the worker's Python even if it names none.
    if let Some(python) = &software.worker_python {
        variables.set("FLAME_PYTHON", &python.executable);
        variables.add_to_paths(python);
    }
    if let Some(python) = &software.python {
        variables.set_default("FLAME_PYTHON_VERSION", &python.version);
        variables.add_to_paths(python);
    }
    match (&software.package, &software.python) {
        (Some(package), Some(_)) => variables.add_python_package(package),
        (Some(package), None) => variables.add_binary_package(package),
        (None, _) => {}
    }
    variables.all
}

fn spare_linger(
    assignment: &Assignment,
    software: &Software,
    root: &Root,
    module: &str,
    variables: &Environment,
) -> Option<Duration> {
    // A spare cannot have been given the GPUs or the key of an instance that is yet to be asked for.
    let is_alike = assignment.gpus.is_empty() && !variables.contains_key(OsStr::new("FLAME_API_KEY"));
    match root {
        Root::Worker if !is_alike => None,
        Root::Worker if module == LEASE_HOST => Some(LINGER),
        // A Runner gains only a millisecond, which is too little to keep a package pinned for.
        Root::Worker => software.package.is_none().then_some(BRIEF_LINGER),
        Root::Isolated(sandbox) if sandbox.isolation == Isolation::Microvm => None,
        Root::Isolated(_) => Some(LINGER),
    }
}

#[cfg(test)]
mod tests {
    use flame_wire::endpoint::Address;

    use super::*;
    use crate::peers::Addresses;
    use crate::python::Python;

    fn worker() -> Worker {
        let environment = [
            ("PATH", "/usr/bin"),
            ("OWN", "worker's"),
            ("FLAME_API_KEY", "worker's"),
        ];
        Worker {
            home: "/home/flame".into(),
            environment: environment
                .map(|(name, value)| (name.into(), value.into()))
                .into(),
            gpus: vec!["a".into(), "b".into()],
            endpoints: "http://127.0.0.1:8080".into(),
            addresses: Addresses {
                manager: Address::loopback(8080),
                cache: Some(Address::loopback(9090)),
            },
            ca_file: None,
            uv_cache: "/cache/uv".into(),
            is_directory: |_| true,
        }
    }

    fn plan(change: impl FnOnce(&mut Assignment)) -> Plan {
        let mut assignment = Assignment {
            credential: "instance's".into(),
            ..Default::default()
        };
        assignment.application.spec.command = Some("${FLAME_HOME}/bin/uv".into());
        assignment.application.spec.arguments = vec!["-m".into(), LEASE_HOST.into()];
        change(&mut assignment);
        let python = Python {
            executable: "/python/bin/python".into(),
            version: "3.12".into(),
            site: None,
        };
        let software = Software {
            shim: ShimOptions::Host,
            python: Some(python),
            package: None,
            worker_python: None,
            python_files: vec!["/python/lib".into()],
        };
        Plan::new(&worker(), &assignment, software).unwrap()
    }

    fn variable<'a>(plan: &'a Plan, name: &str) -> Option<&'a str> {
        plan.variables.get(OsStr::new(name))?.to_str()
    }

    #[test]
    fn a_service_of_flamepy_runs_on_its_python_with_the_worker_s_variables_but_not_its_key() {
        let plan = plan(|_| {});
        assert_eq!(plan.root, Root::Worker);
        assert_eq!(
            plan.program(&InstancePaths::in_a_sandbox()).words,
            ["/python/bin/python", "-m", LEASE_HOST]
        );
        assert_eq!(variable(&plan, "PATH"), Some("/python/bin:/usr/bin"));
        assert_eq!(variable(&plan, "OWN"), Some("worker's"));
        assert_eq!(variable(&plan, "FLAME_API_KEY"), None);
        assert_eq!(plan.spare_linger, Some(LINGER));
    }

    #[test]
    fn any_other_command_has_its_variables_expanded() {
        let plan = plan(|it| it.application.spec.arguments = vec!["$TMPDIR/x".into()]);
        assert_eq!(
            plan.program(&InstancePaths::in_a_sandbox()).words,
            ["/home/flame/bin/uv", "/tmp/x"]
        );
        assert_eq!(plan.spare_linger, None);
    }

    #[test]
    fn an_instance_with_a_gpu_or_a_key_of_its_own_has_no_spare() {
        let with_gpu = plan(|it| it.gpus = vec![1]);
        assert_eq!(variable(&with_gpu, "CUDA_VISIBLE_DEVICES"), Some("b"));
        assert_eq!(with_gpu.spare_linger, None);
        let of_tenant = plan(|it| it.session.id = "@acme/session".into());
        assert_eq!(variable(&of_tenant, "FLAME_API_KEY"), Some("instance's"));
        assert_eq!(of_tenant.spare_linger, None);
    }

    #[test]
    fn an_isolated_instance_gets_the_relay_and_nothing_of_the_worker_s() {
        let plan = plan(|it| {
            it.session.id = "@acme/session".into();
            it.session.spec.isolation = Isolation::Sandbox;
        });
        let Root::Isolated(sandbox) = &plan.root else {
            panic!("it is not isolated")
        };
        assert_eq!(sandbox.relay_ports, [RELAY_PORT, 9090]);
        assert_eq!(sandbox.read_only, [Path::new("/python/lib")]);
        assert_eq!(variable(&plan, "FLAME_ENDPOINT"), Some("http://127.0.0.1:7790"));
        assert_eq!(variable(&plan, "OWN"), None);
        assert_eq!(variable(&plan, "FLAME_API_KEY"), None);
    }

    #[test]
    fn a_spare_must_have_the_same_limits_only_where_they_are_enforced() {
        let with_memory = |isolation, memory| {
            plan(|it| {
                it.session.spec.isolation = isolation;
                it.session.slot.memory = memory;
            })
        };
        assert!(with_memory(Isolation::None, 1).is_same_as(&with_memory(Isolation::None, 2)));
        assert!(with_memory(Isolation::Sandbox, 1).is_same_as(&with_memory(Isolation::Sandbox, 1)));
        assert!(!with_memory(Isolation::Sandbox, 1).is_same_as(&with_memory(Isolation::Sandbox, 2)));
    }
}
