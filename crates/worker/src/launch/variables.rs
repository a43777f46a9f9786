//! An instance's environment.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use flame_core::{Shim, split_name};
use flame_wire::endpoint::Address;

use flame_wire::security::RELAY_VARIABLE;

use super::inputs::{Assignment, Environment, Package, Worker};
use crate::isolation::inside::{self, RELAY_PORT};
use crate::packages::Installer;
use crate::process::is_read_at_start;
use crate::python::Python;

/// Meant for the worker, and wrong or harmful in an instance.
const NOT_INHERITED: [&str; 5] = [
    "FLAME_API_KEY",
    "FLAME_CACHE_STORAGE",
    "FLAME_CERT_FILE",
    "FLAME_KEY_FILE",
    "FLAME_STORAGE",
];

/// On a local Runner's application: its interpreter starts with the caller's settings, and none of the
/// worker's.
const STARTS_AS_CALLER: &str = "FLAME_STARTS_AS_CALLER";

pub(super) struct Variables<'a> {
    pub all: Environment,
    worker: &'a Worker,
    assignment: &'a Assignment,
    is_isolated: bool,
}

impl<'a> Variables<'a> {
    /// The worker's own, then the application's, then those that every instance must have.
    pub fn new(worker: &'a Worker, assignment: &'a Assignment, is_isolated: bool) -> Self {
        let spec = &assignment.application.spec;
        let mut inherited = if is_isolated {
            inside::variables()
        } else {
            inherited_from(worker)
        };
        if spec.shim == Shim::Http {
            inherited.remove(OsStr::new("PORT"));
        }
        let mut variables = Self {
            all: inherited.clone(),
            worker,
            assignment,
            is_isolated,
        };
        if spec.environments.contains_key(STARTS_AS_CALLER) {
            variables.all.retain(|name, _| !is_read_at_start(name));
        }
        for (name, value) in &spec.environments {
            let (expanded, is_complete) = expand(value, &inherited);
            variables.set(name, if is_complete { expanded } else { value.into() });
        }
        for (name, value) in &spec.secrets {
            variables.set(name, value);
        }
        if is_isolated {
            variables.point_at_relay();
        } else {
            variables.point_at_cluster();
        }
        let level = worker
            .environment
            .get(OsStr::new("RUST_LOG"))
            .and_then(|level| level.to_str());
        let level = level.filter(|level| !level.trim().is_empty()).unwrap_or("info");
        variables.set("RUST_LOG", level);
        variables.set("FLAME_LOG", level);
        variables
    }

    fn point_at_relay(&mut self) {
        let relay = Address::loopback(RELAY_PORT);

        self.set("FLAME_ENDPOINT", relay.url("http"));
        self.set("FLAME_CACHE_ENDPOINT", relay.url("grpc"));
        self.set(RELAY_VARIABLE, relay.to_string());
        // It would name the caller's own directories.
        self.all.remove(OsStr::new("FLAME_CALLER"));
    }

    fn point_at_cluster(&mut self) {
        let worker = self.worker;
        self.set("FLAME_ENDPOINT", &worker.endpoints);
        if let Some(cache) = &worker.addresses.cache {
            self.set("FLAME_CACHE_ENDPOINT", cache.url("grpc"));
        }
        // Otherwise it is let in as the cluster's OS user, even while the manager is away.
        let (tenant, _) = split_name(&self.assignment.session.id);
        if worker.addresses.manager.tls || !tenant.is_empty() {
            self.set("FLAME_API_KEY", &self.assignment.credential);
        }
        if let Some(path) = &worker.ca_file {
            self.set("FLAME_CA_FILE", path);
        }
    }

    /// Makes this the `python` that the instance finds.
    pub fn add_to_paths(&mut self, python: &Python) {
        self.prepend("PYTHONPATH", python.site.clone());
        self.prepend("PATH", python.executable.parent().map(Into::into));
    }

    pub fn add_python_package(&mut self, package: &Package) {
        self.set_default("FLAME_APP_DIR", &package.source);
        self.prepend("PATH", [package.dependencies.join("bin")]);
        self.prepend("LD_LIBRARY_PATH", package.native_directories.clone());
        let mut modules = vec![package.dependencies.clone()];
        // A lease app is loaded as a package, and its files may share names with standard modules.
        if package.installer == Installer::Python {
            modules.push(package.source.clone());
        }
        self.prepend("PYTHONPATH", modules);
        if !self.is_isolated {
            self.set_default("PIP_CACHE_DIR", self.worker.uv_cache.with_file_name("pip"));
            self.set_default("UV_CACHE_DIR", &self.worker.uv_cache);
        }
    }

    pub fn add_binary_package(&mut self, package: &Package) {
        let source = &package.source;
        self.set_default("FLAME_APP_DIR", source);
        self.prepend("LD_LIBRARY_PATH", [source.join("libs"), source.join("lib")]);
        self.prepend("PATH", [source.join("bin"), source.clone()]);
        // The application's own PATH replaced the worker's, which must stay behind it.
        if self.assignment.application.spec.environments.contains_key("PATH")
            && let Some(of_worker) = self.worker.environment.get(OsStr::new("PATH"))
            && let Some(path) = self.all.get_mut(OsStr::new("PATH"))
        {
            path.push(":");
            path.push(of_worker);
        }
    }

    pub fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.all.insert(name.into(), value.as_ref().into());
    }

    /// Wins over the worker's value, but not over the application's.
    pub fn set_default(&mut self, name: &str, value: impl AsRef<OsStr>) {
        let spec = &self.assignment.application.spec;
        if !spec.environments.contains_key(name) && !spec.secrets.contains_key(name) {
            self.set(name, value);
        }
    }

    /// Puts the directories that exist in front of a search path.
    fn prepend(&mut self, name: &str, directories: impl IntoIterator<Item = PathBuf>) {
        let front = directories
            .into_iter()
            .filter(|directory| (self.worker.is_directory)(directory))
            .map(OsString::from);
        let parts: Vec<_> = front
            .chain(
                self.all
                    .get(OsStr::new(name))
                    .filter(|rest| !rest.is_empty())
                    .cloned(),
            )
            .collect();
        if !parts.is_empty() {
            self.set(name, parts.join(OsStr::new(":")));
        }
    }
}

fn inherited_from(worker: &Worker) -> Environment {
    let mut inherited = worker.environment.clone();
    for name in NOT_INHERITED {
        inherited.remove(OsStr::new(name));
    }
    inherited.insert("FLAME_HOME".into(), worker.home.clone().into());
    inherited
}

/// Replaces `$NAME` and `${NAME}`, leaves unknown names as they are, and says whether all were known.
pub(super) fn expand(text: &str, variables: &Environment) -> (OsString, bool) {
    let mut expanded = OsString::new();
    let mut is_complete = true;
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('$') {
        let (name, length) = match after.strip_prefix('{').and_then(|inside| inside.split_once('}')) {
            Some((name, _)) => (name, name.len() + 2),
            None => {
                let length = after
                    .find(|c: char| !c.is_ascii_alphanumeric() && c != '_')
                    .unwrap_or(after.len());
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
