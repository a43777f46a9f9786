//! How an instance is started: its command, environment and directories.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use flame_core::{Application, InstanceId, SessionInfo};
use flame_wire::frame::SOCKET_VARIABLE;

use crate::host::Host;
use crate::logs::Pipes;
use crate::packages::{Installed, Installer};
use crate::process::{Process, Program};
use crate::python::{Python, native_directories};

/// Services of flamepy's own, which can be forked from a template.
const FORKABLE: [&str; 2] = ["flamepy.runner.runpy", "flamepy.lease.host"];
const THREAD_COUNTS: [&str; 5] =
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMEXPR_NUM_THREADS", "BLIS_NUM_THREADS"];
/// Meant for the worker, and wrong or harmful in an instance.
const NOT_INHERITED: [&str; 2] = ["FLAME_API_KEY", "FLAME_CACHE_STORAGE"];

type Environment = BTreeMap<OsString, OsString>;

/// The paths that belong to one instance alone.
pub(crate) struct Places {
    directory: PathBuf,
    scratch: PathBuf,
    pub native_socket: PathBuf,
    pub grpc_socket: PathBuf,
}

impl Places {
    pub fn new(host: &Host, id: InstanceId) -> Self {
        Self {
            directory: host.work.path().join(id.to_string()),
            scratch: host.work.path().join(format!("{id}.tmp")),
            native_socket: host.sockets.join(format!("{id}.link")),
            grpc_socket: host.sockets.join(format!("{id}.sock")),
        }
    }

    pub fn remove(self) {
        for socket in [self.native_socket, self.grpc_socket] {
            let _ = std::fs::remove_file(socket);
        }
        for directory in [self.directory, self.scratch] {
            crate::packages::remove_tree(&directory);
        }
    }
}

pub(crate) struct Launch {
    program: Program,
    scratch: PathBuf,
    is_forked: bool,
    /// Keeps the package from being evicted.
    _package: Option<Installed>,
}

impl Launch {
    /// Installs what the application needs.
    pub async fn prepare(
        host: &Arc<Host>,
        application: &Application,
        session: &SessionInfo,
        gpus: &[u32],
        places: &Places,
    ) -> Result<Self> {
        let spec = &application.spec;
        let installer = spec.installer.as_deref().map(Installer::parse).transpose()?;
        let python = match (installer, &spec.url) {
            (None, _) | (Some(Installer::Binary), Some(_)) => None,
            (Some(Installer::Binary), None) => host.pythons.for_application(&spec.environments).await.ok(),
            (Some(Installer::Python | Installer::Requirements), _) => {
                Some(host.pythons.for_application(&spec.environments).await?)
            }
        };
        let package = match installer.zip(spec.url.clone()) {
            Some((installer, url)) => Some(
                crate::packages::install(host, application.revision, url, installer, python.clone()).await?,
            ),
            None => None,
        };
        let module = spec
            .arguments
            .last_chunk()
            .filter(|[flag, module]| flag == "-m" && FORKABLE.contains(&module.as_str()));
        let forked = python.as_ref().zip(module);
        if forked.is_none() && spec.command.as_deref() == Some("${FLAME_HOME}/bin/uv") {
            host.pythons.uv().await?;
        }

        let mut variables = Variables::new(host, application, places);
        if !host.gpus.is_empty() {
            let names: Vec<_> =
                gpus.iter().filter_map(|gpu| host.gpus.get(*gpu as usize)).map(String::as_str).collect();
            variables.set_default("CUDA_VISIBLE_DEVICES", names.join(","));
        }
        if forked.is_some() {
            variables.set_default("PYTHONUNBUFFERED", "1");
            for name in THREAD_COUNTS.into_iter().filter(|_| session.slot.cpu > 0) {
                variables.set_default(name, session.slot.cpu.to_string());
            }
        }
        variables.add_installation(host, installer, python.as_ref(), package.as_ref());
        let words = match forked {
            Some((python, [flag, module])) => {
                vec![python.executable.clone().into(), flag.into(), module.into()]
            }
            None => {
                let words =
                    spec.command.iter().chain(spec.arguments.iter().filter(|_| spec.command.is_some()));
                words.map(|word| expand(word, &variables.all).0).collect()
            }
        };
        for name in ["TMPDIR", "TMP", "TEMP"] {
            variables.set_default(name, &places.scratch);
        }
        let directory = spec.working_directory.as_ref().map_or(places.directory.clone(), PathBuf::from);
        let program = Program { words, environment: variables.all, directory };
        Ok(Self { program, scratch: places.scratch.clone(), is_forked: forked.is_some(), _package: package })
    }

    pub async fn spawn(&self, host: &Host, pipes: Pipes) -> Result<Process> {
        if self.program.words.is_empty() {
            bail!("the application has no command");
        }
        for directory in [&self.program.directory, &self.scratch] {
            std::fs::create_dir_all(directory)
                .with_context(|| format!("cannot create {}", directory.display()))?;
        }
        if self.is_forked {
            host.templates.fork(&self.program, &host.home, pipes).await
        } else {
            Process::spawn(&self.program, pipes)
        }
    }
}

struct Variables<'a> {
    all: Environment,
    from_application: &'a BTreeMap<String, String>,
}

impl<'a> Variables<'a> {
    /// The worker's own, then the application's, then those that every instance must have.
    fn new(host: &Host, application: &'a Application, places: &Places) -> Self {
        let mut own: Environment =
            std::env::vars_os().filter(|(name, _)| !NOT_INHERITED.iter().any(|it| name == it)).collect();
        own.insert("FLAME_HOME".into(), host.home.clone().into());
        let mut variables = Self { all: own.clone(), from_application: &application.spec.environments };
        for (name, value) in variables.from_application {
            let (expanded, is_complete) = expand(value, &own);
            variables.set(name, if is_complete { expanded } else { value.into() });
        }
        variables.set("FLAME_INSTANCE_ENDPOINT", &places.grpc_socket);
        variables.set(SOCKET_VARIABLE, &places.native_socket);
        variables.set("FLAME_ENDPOINT", &host.endpoint);
        if let Some(endpoint) = host.cache_endpoint.read().ok().and_then(|endpoint| endpoint.clone()) {
            variables.set("FLAME_CACHE_ENDPOINT", endpoint);
        }
        let level = flame_wire::home::variable("RUST_LOG").unwrap_or_else(|| "info".into());
        variables.set("RUST_LOG", &level);
        variables.set("FLAME_LOG", &level);
        variables
    }

    fn add_installation(
        &mut self,
        host: &Host,
        installer: Option<Installer>,
        python: Option<&Python>,
        package: Option<&Installed>,
    ) {
        if let Some(python) = python {
            self.set_default("FLAME_PYTHON_VERSION", &python.version);
            self.prepend("PYTHONPATH", python.site.clone());
            self.prepend("PATH", python.executable.parent().map(Into::into));
        }
        let Some(package) = package else { return };
        let (source, dependencies) = (package.source(), package.dependencies());
        self.set_default("FLAME_APP_DIR", &source);
        if python.is_some() {
            self.prepend("PATH", [dependencies.join("bin")]);
            self.prepend("LD_LIBRARY_PATH", native_directories(&dependencies));
            // A lease app is loaded as a package, and its files may share names with standard modules.
            let source = (installer == Some(Installer::Python)).then_some(source);
            self.prepend("PYTHONPATH", [dependencies].into_iter().chain(source));
            self.set_default("UV_CACHE_DIR", host.pythons.uv_cache());
            self.set_default("PIP_CACHE_DIR", host.pythons.uv_cache().with_file_name("pip"));
        } else {
            self.prepend("LD_LIBRARY_PATH", [source.join("libs"), source.join("lib")]);
            self.prepend("PATH", [source.join("bin"), source]);
            // The application's own PATH replaced the worker's, which must stay behind it.
            if let Some(own) = std::env::var_os("PATH").filter(|_| self.from_application.contains_key("PATH"))
            {
                self.all.entry("PATH".into()).and_modify(|path| path.extend([OsStr::new(":"), &own]));
            }
        }
    }

    fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.all.insert(name.into(), value.as_ref().into());
    }

    /// Wins over the worker's value, but not over the application's.
    fn set_default(&mut self, name: &str, value: impl AsRef<OsStr>) {
        if !self.from_application.contains_key(name) {
            self.set(name, value);
        }
    }

    /// Puts the directories that exist in front of a search path.
    fn prepend(&mut self, name: &str, directories: impl IntoIterator<Item = PathBuf>) {
        let front = directories.into_iter().filter(|directory| directory.is_dir()).map(OsString::from);
        let parts: Vec<_> =
            front.chain(self.all.get(OsStr::new(name)).filter(|rest| !rest.is_empty()).cloned()).collect();
        if !parts.is_empty() {
            self.set(name, parts.join(OsStr::new(":")));
        }
    }
}

/// Replaces `$NAME` and `${NAME}`, leaves unknown names as they are, and says whether all were known.
fn expand(text: &str, variables: &Environment) -> (OsString, bool) {
    let (mut expanded, mut is_complete, mut rest) = (OsString::new(), true, text);
    while let Some((before, after)) = rest.split_once('$') {
        let (name, length) = match after.strip_prefix('{').and_then(|inside| inside.split_once('}')) {
            Some((name, _)) => (name, name.len() + 2),
            None => {
                let length =
                    after.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(after.len());
                (&after[..length], length)
            }
        };
        expanded.push(before);
        match variables.get(OsStr::new(name)) {
            Some(value) => expanded.push(value),
            None => {
                expanded.push(format!("${}", &after[..length]));
                is_complete &= name.is_empty();
            }
        }
        rest = &after[length..];
    }
    expanded.push(rest);
    (expanded, is_complete)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expands_known_names_once_and_leaves_the_rest() {
        let variables = Environment::from([("A".into(), "$B".into()), ("B".into(), "b".into())]);
        for (text, expected, is_complete) in [
            ("$A/${B}c", "$B/bc", true),
            ("$B $Bc ${C}", "b $Bc ${C}", false),
            ("5$ ${B é$", "5$ ${B é$", true),
        ] {
            assert_eq!(expand(text, &variables), (expected.into(), is_complete), "{text}");
        }
    }
}
