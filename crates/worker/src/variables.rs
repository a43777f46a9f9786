//! An instance's environment.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use flame_core::{Isolation, Shim, split_name};
use flame_wire::endpoint::Address;

use flame_wire::security::RELAY_VARIABLE;

use crate::host::Host;
use crate::instance::Assignment;
use crate::isolation::{self, RELAY_PORT};

use crate::packages::{Installed, Installer};
use crate::process::is_read_at_start;
use crate::python::{Python, native_directories};

/// Meant for the worker, and wrong or harmful in an instance.
const NOT_INHERITED: [&str; 5] =
    ["FLAME_API_KEY", "FLAME_CACHE_STORAGE", "FLAME_CERT_FILE", "FLAME_KEY_FILE", "FLAME_STORAGE"];

/// On a local Runner's application: its interpreter starts with the caller's settings, and none of the worker's.
const STARTS_AS_CALLER: &str = "FLAME_STARTS_AS_CALLER";

pub(crate) type Environment = BTreeMap<OsString, OsString>;

/// What an isolated program starts with, in place of the worker's own.
pub(crate) fn of_a_jail() -> Environment {
    let fixed = [
        ("PATH", isolation::PATH),
        ("HOME", isolation::WORK),
        ("FLAME_HOME", isolation::HOME),
        ("LANG", "C.UTF-8"),
    ];
    fixed.map(|(name, value)| (name.into(), value.into())).into()
}

pub(crate) struct Variables<'a> {
    pub all: Environment,
    from_application: &'a BTreeMap<String, String>,
    secrets: &'a BTreeMap<String, String>,
}

impl<'a> Variables<'a> {
    /// The worker's own, then the application's, then those that every instance must have.
    pub fn new(host: &Host, assignment: &'a Assignment) -> Self {
        let Assignment { application, session, credential, .. } = assignment;
        let is_isolated = session.spec.isolation != Isolation::None;
        let mut own = of_a_jail();
        if !is_isolated {
            own =
                std::env::vars_os().filter(|(name, _)| !NOT_INHERITED.iter().any(|it| name == it)).collect();
            own.insert("FLAME_HOME".into(), host.home.clone().into());
        }
        if application.spec.shim == Shim::Http {
            own.remove(OsStr::new("PORT"));
        }
        let mut variables = Self {
            all: own.clone(),
            from_application: &application.spec.environments,
            secrets: &application.spec.secrets,
        };
        if variables.from_application.contains_key(STARTS_AS_CALLER) {
            variables.all.retain(|name, _| !is_read_at_start(name));
        }
        for (name, value) in variables.from_application {
            let (expanded, is_complete) = expand(value, &own);
            variables.set(name, if is_complete { expanded } else { value.into() });
        }
        application.spec.secrets.iter().for_each(|(name, value)| variables.set(name, value));
        if is_isolated {
            variables.point_at_relay();
        } else {
            variables.point_at_cluster(host, (split_name(&session.id).0, credential));
        }
        let level = flame_wire::home::variable("RUST_LOG").unwrap_or_else(|| "info".into());
        variables.set("RUST_LOG", &level);
        variables.set("FLAME_LOG", &level);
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

    fn point_at_cluster(&mut self, host: &Host, (tenant, credential): (&str, &str)) {
        let peers = host.peers();

        self.set("FLAME_ENDPOINT", &host.endpoints);
        peers.cache.inspect(|cache| self.set("FLAME_CACHE_ENDPOINT", cache.url("grpc")));
        // Otherwise it is let in as the cluster's OS user, even while the manager is away.
        if peers.manager.tls || !tenant.is_empty() {
            self.set("FLAME_API_KEY", credential);
        }
        host.config.security.tls.ca_file.as_ref().inspect(|path| self.set("FLAME_CA_FILE", path));
    }

    /// Makes this the `python` that an isolated program finds.
    pub fn offer(&mut self, python: &Python) {
        self.set("FLAME_PYTHON", &python.executable);
        self.prepend("PYTHONPATH", python.site.clone());
        self.prepend("PATH", python.executable.parent().map(Into::into));
    }

    pub fn add_installation(
        &mut self,
        uv_cache: Option<PathBuf>,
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
            if let Some(uv_cache) = uv_cache {
                self.set_default("PIP_CACHE_DIR", uv_cache.with_file_name("pip"));
                self.set_default("UV_CACHE_DIR", uv_cache);
            }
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

    pub fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.all.insert(name.into(), value.as_ref().into());
    }

    /// Wins over the worker's value, but not over the application's.
    pub fn set_default(&mut self, name: &str, value: impl AsRef<OsStr>) {
        if !self.from_application.contains_key(name) && !self.secrets.contains_key(name) {
            self.set(name, value);
        }
    }

    /// Puts the directories that exist in front of a search path.
    pub fn prepend(&mut self, name: &str, directories: impl IntoIterator<Item = PathBuf>) {
        let front = directories.into_iter().filter(|directory| directory.is_dir()).map(OsString::from);
        let parts: Vec<_> =
            front.chain(self.all.get(OsStr::new(name)).filter(|rest| !rest.is_empty()).cloned()).collect();
        if !parts.is_empty() {
            self.set(name, parts.join(OsStr::new(":")));
        }
    }
}

/// Replaces `$NAME` and `${NAME}`, leaves unknown names as they are, and says whether all were known.
pub(crate) fn expand(text: &str, variables: &Environment) -> (OsString, bool) {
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
