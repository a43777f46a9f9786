//! flamepy under a prefix, for each version of Python that its services can run.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use flame_config::home::{find_program, variable};
use flame_worker::python::Pythons;
use nix::unistd::User;

use super::{execute, prefix};

const DEFAULT_VERSIONS: [&str; 2] = ["3.11", "3.12"];

/// Where flamepy comes from.
pub struct Source {
    package: PathBuf,
    extension: PathBuf,
    requirements: Vec<String>,
    uv: PathBuf,
    /// The interpreter that runs this command, and its version.
    own: Option<(PathBuf, String)>,
}

pub struct Site {
    pub interpreter: PathBuf,
    pub packages: PathBuf,
    minor: u32,
}

impl Source {
    /// A source tree that has been built, else the flamepy that this executable came with.
    pub async fn find(tree: Option<&Path>) -> Result<Self> {
        let pythons = Pythons::new(&flame_config::home::home());
        let own = pythons.own().await;
        let uv = own
            .as_ref()
            .ok()
            .and_then(|own| own.uv.clone())
            .or_else(|| find_program("uv", &variable("PATH")?));
        let interpreter = own
            .as_ref()
            .ok()
            .map(|own| (own.executable.clone(), own.version.clone()));
        let (package, extension, requirements) = match tree {
            Some(tree) => {
                let project: toml::Table =
                    flame_wire::text::read_text(&tree.join("pyproject.toml"))?.parse()?;
                let listed = project
                    .get("project")
                    .and_then(|project| project.get("dependencies")?.as_array());
                let requirements = listed
                    .into_iter()
                    .flatten()
                    .filter_map(|line| line.as_str())
                    .filter(|line| !line.starts_with("uv>"));
                (
                    tree.join("sdk/python/flamepy"),
                    tree.join("target/release/libflame_python.so"),
                    requirements.map(Into::into).collect(),
                )
            }
            None => own.map(|own| {
                (
                    own.package.clone(),
                    own.package.join("_native.abi3.so"),
                    own.requirements.clone(),
                )
            })?,
        };
        Ok(Self {
            package,
            extension,
            requirements,
            uv: uv.context("uv is not on PATH; `pip install uv` brings it")?,
            own: interpreter,
        })
    }

    /// Returns the newest. Versions with no interpreter are skipped.
    pub fn install(&self, prefix: &Path, versions: &[String], user: Option<&User>) -> Result<Site> {
        let usual = DEFAULT_VERSIONS
            .map(String::from)
            .into_iter()
            .chain(self.own.iter().map(|(_, version)| version.clone()));
        let versions: std::collections::BTreeSet<String> = if versions.is_empty() {
            usual.collect()
        } else {
            versions.iter().cloned().collect()
        };
        prefix::put_program(&self.uv, &prefix.join("bin/uv"))?;
        let mut sites = Vec::new();
        for version in &versions {
            let minor = version
                .strip_prefix("3.")
                .and_then(|minor| minor.parse().ok())
                .filter(|minor| *minor >= 10);
            let minor = minor.with_context(|| {
                format!(
                    "<{version}> is not a Python version that Flame runs: use 3.10 or later, written like \
                     3.12"
                )
            })?;
            if let Some(interpreter) = self.interpreter(version, user) {
                let site = Site {
                    interpreter,
                    packages: prefix.join(format!("lib/python{version}/site-packages")),
                    minor,
                };
                self.fill(&site, prefix)?;
                sites.push(site);
            }
        }
        let wanted = Vec::from_iter(versions).join(" or ");
        let whom = user
            .map(|user| format!(" that the user <{}> can run", user.name))
            .unwrap_or_default();
        sites.into_iter().max_by_key(|site| site.minor).with_context(|| {
            format!("there is no Python {wanted}{whom}; install one, or name another with --python-version")
        })
    }

    /// The system's comes first: one in somebody's home is often closed to the service's user.
    fn interpreter(&self, version: &str, user: Option<&User>) -> Option<PathBuf> {
        let directories = ["/usr/local/bin", "/usr/bin"]
            .map(String::from)
            .into_iter()
            .chain(variable("PATH"));
        let found = directories.filter_map(|path| find_program(&format!("python{version}"), &path));
        let own = self
            .own
            .iter()
            .filter(|(_, own)| own == version)
            .map(|(path, _)| path.clone());
        found
            .chain(own)
            .filter_map(|path| path.canonicalize().ok())
            .find(|path| {
                let mut command = Command::new(path);
                if let Some(user) = user {
                    command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
                }
                execute(command.args(["-I", "-c", "import ssl"]).current_dir("/")).is_ok()
            })
    }

    /// Built aside, so that a failure leaves the old one working.
    fn fill(&self, site: &Site, prefix: &Path) -> Result<()> {
        ensure!(
            self.extension.is_file(),
            "{} is missing; build it first",
            self.extension.display()
        );
        let draft = site.packages.with_extension("new");
        prefix::remove(&draft)?;
        let mut uv = Command::new(&self.uv);
        uv.args(["pip", "install", "--quiet", "--link-mode=copy", "--python"])
            .arg(&site.interpreter)
            .arg("--target")
            .arg(&draft);
        execute(uv.args(&self.requirements).env(
            "UV_SYSTEM_CERTS",
            variable("UV_SYSTEM_CERTS").unwrap_or_else(|| "1".into()),
        ))?;
        let package = draft.join("flamepy");
        let metadata = draft.join(format!("flamepy-{}.dist-info", flame_wire::VERSION));
        prefix::copy_tree(&self.package, &package, &|name| {
            name != "__pycache__" && name != "bin"
        })?;
        fs::copy(&self.extension, package.join("_native.abi3.so"))?;
        fs::create_dir_all(package.join("bin"))?;
        std::os::unix::fs::symlink(prefix.join("bin/flame"), package.join("bin/flame"))?;
        fs::create_dir_all(&metadata)?;
        let needs: String = self
            .requirements
            .iter()
            .map(|line| format!("Requires-Dist: {line}\n"))
            .collect();
        fs::write(
            metadata.join("METADATA"),
            format!(
                "Metadata-Version: 2.1\nName: flamepy\nVersion: {}\n{needs}",
                flame_wire::VERSION
            ),
        )?;
        prefix::remove(&site.packages)?;
        fs::rename(&draft, &site.packages)?;
        // The services cannot write bytecode there. A file that does not compile is reported if it is ever
        // imported.
        let _ = execute(
            Command::new(&site.interpreter)
                .args(["-I", "-m", "compileall", "-qq", "-j0"])
                .arg(&site.packages),
        );
        Ok(())
    }
}
