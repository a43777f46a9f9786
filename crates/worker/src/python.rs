//! Python interpreters on this machine, each with flamepy importable.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use flame_config::home::{create_private, find_program, variable};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use tokio::process::Command;
use tokio::sync::{Mutex, OnceCell};

use crate::files::{LockedDirectory, symlink};
use crate::process::Program;

pub(crate) const INSTALL_LIMIT: Duration = Duration::from_secs(1800);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Python {
    pub executable: PathBuf,
    /// Like `3.12`.
    pub version: String,
    /// A directory with flamepy and what it needs, unless the interpreter was chosen for having them.
    pub site: Option<PathBuf>,
}

impl Python {
    /// What a sandbox must show for this interpreter to run: of each prefix that its symlinks pass through,
    /// the parts that are Python's, since a prefix may be a home directory.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        let next = |path: &PathBuf| Some(path.parent()?.join(path.read_link().ok()?));
        let chain = std::iter::successors(Some(self.executable.clone()), next)
            .take(16)
            .chain(self.executable.canonicalize());
        let prefixes: BTreeSet<PathBuf> = chain
            .filter_map(|path| Some(path.parent()?.parent()?.to_owned()))
            .filter(|prefix| {
                prefix.join("lib").is_dir()
                    && !prefix.starts_with("/etc")
                    && prefix.components().all(|part| part != Component::ParentDir)
            })
            .collect();
        let parts = prefixes.iter().flat_map(|prefix| {
            ["bin", "include", "lib", "lib64", "pyvenv.cfg"].map(|part| prefix.join(part))
        });
        let package = self
            .site
            .iter()
            .filter_map(|site| site.join("flamepy").canonicalize().ok());
        parts.chain(self.site.clone()).chain(package).collect()
    }
}

/// The interpreter that flamepy is installed in, as `flamepy._probe` describes it.
#[derive(Debug, Deserialize)]
pub struct Installation {
    pub executable: PathBuf,
    pub version: String,
    pub package: PathBuf,
    pub requirements: Vec<String>,
    pub uv: Option<PathBuf>,
}

pub struct Pythons {
    home: PathBuf,
    own: OnceCell<Installation>,
    others: Mutex<BTreeMap<String, Python>>,
}

impl Pythons {
    pub fn new(home: &Path) -> Self {
        Self {
            home: home.into(),
            own: OnceCell::new(),
            others: Mutex::default(),
        }
    }

    /// `FLAME_PYTHON` names an interpreter that has flamepy, and `FLAME_PYTHON_VERSION` asks for a version.
    /// Isolated code may not choose among the worker's files.
    pub(crate) async fn for_application(
        &self,
        variables: &BTreeMap<String, String>,
        is_isolated: bool,
    ) -> Result<Python> {
        let version = variables.get("FLAME_PYTHON_VERSION").map(String::as_str);
        match variables.get("FLAME_PYTHON").map(PathBuf::from) {
            Some(executable) if !is_isolated && executable.is_file() => Ok(Python {
                executable,
                version: version.unwrap_or_default().into(),
                site: None,
            }),
            _ => self.with_version(version).await,
        }
    }

    /// Takes `3.12`, `3.12.1` or `python3.12`. The default is the version that flamepy is installed in.
    pub async fn with_version(&self, version: Option<&str>) -> Result<Python> {
        let own = self.own().await?;
        let version = version.map_or(Ok(own.version.clone()), minor_version)?;
        if version == own.version {
            return Ok(Python {
                executable: own.executable.clone(),
                version,
                site: own.package.parent().map(Into::into),
            });
        }
        let mut others = self.others.lock().await;
        if let Some(python) = others.get(&version) {
            return Ok(python.clone());
        }
        let Some(executable) = self.find(&version).await? else {
            bail!(
                "the application needs Python {version}, and this worker has Python {}; install it there \
                 (`uv python install {version}`), or run the client with Python {0}",
                own.version
            );
        };
        let mut python = Python {
            executable,
            version: version.clone(),
            site: None,
        };
        python.site = Some(self.site_for(&python, own).await?);
        Ok(others.entry(version).or_insert(python).clone())
    }

    /// Also makes sure that `$FLAME_HOME/bin/uv` exists, since applications name it.
    pub async fn uv(&self) -> Result<PathBuf> {
        let at = self.home.join("bin/uv");
        if !at.exists() {
            let with_flamepy = self.own().await.ok().and_then(|own| own.uv.clone());
            let found = with_flamepy.or_else(|| find_program("uv", &variable("PATH")?));
            symlink(
                &found.context("uv is not installed on this worker; `pip install uv` brings it")?,
                &at,
            )?;
        }
        Ok(at)
    }

    pub fn uv_cache(&self) -> PathBuf {
        self.home.join("data/cache/uv")
    }

    /// Defaults for uv that the environment does not already set.
    pub fn uv_variables(&self) -> impl Iterator<Item = (OsString, OsString)> {
        // Private indexes are often signed by an authority that only the system knows.
        let defaults = [
            ("UV_CACHE_DIR", self.uv_cache().into()),
            ("UV_SYSTEM_CERTS", "1".into()),
        ];
        defaults
            .into_iter()
            .filter(|(name, _)| variable(name).is_none())
            .map(|(name, value)| (name.into(), value))
    }

    /// `uv pip install`, to be run in `directory`, where it leaves a file of its own.
    pub(crate) async fn installation(
        &self,
        python: &Python,
        directory: &Path,
        target: &Path,
        what: &[&str],
    ) -> Result<Program> {
        // An index may hold another project's flamepy, which would hide the one that the worker provides.
        let excluded = directory.join("excluded.txt");
        std::fs::write(&excluded, "flamepy\n")?;
        let mut program = Program::tool([self.uv().await?], directory);
        // An editable install would point into this directory, which is about to be renamed.
        let words = ["pip", "install", "--quiet", "--compile-bytecode", "--no-editable"];
        program.words.extend(words.map(OsString::from));
        for (flag, path) in [
            ("--python", &*python.executable),
            ("--target", target),
            ("--excludes", &excluded),
        ] {
            program.words.extend([flag.into(), path.into()]);
        }
        program.words.extend(what.iter().map(OsString::from));
        program.environment.extend(self.uv_variables());
        Ok(program)
    }

    pub async fn own(&self) -> Result<&Installation> {
        let probe = async || {
            let python = variable("FLAME_PYTHON").unwrap_or_else(|| "python3".into());
            let missing = || {
                format!(
                    "this worker finds no flamepy in `{python}`; install Flame with pip, or set FLAME_PYTHON"
                )
            };
            let output = Command::new(&python)
                .args(["-m", "flamepy._probe"])
                .stdin(Stdio::null())
                .output()
                .await
                .with_context(missing)?;
            serde_json::from_slice(
                output
                    .stdout
                    .trim_ascii()
                    .rsplit(|byte| *byte == b'\n')
                    .next()
                    .unwrap_or_default(),
            )
            .ok()
            .with_context(missing)
        };
        self.own.get_or_try_init(probe).await
    }

    /// uv looks on `PATH` and among its own; pyenv hides its versions from both.
    async fn find(&self, version: &str) -> Result<Option<PathBuf>> {
        let pyenv = variable("PYENV_ROOT")
            .map(PathBuf::from)
            .or_else(|| Some(std::env::home_dir()?.join(".pyenv")));
        let installed = pyenv
            .and_then(|root| std::fs::read_dir(root.join("versions")).ok())
            .into_iter()
            .flatten()
            .flatten();
        let candidates = installed.map(|entry| entry.path().join(format!("bin/python{version}")));
        if let Some(found) = candidates.filter(|path| path.is_file()).max() {
            return Ok(Some(found));
        }
        let mut find = Command::new(self.uv().await?);
        let found = find
            .args([
                "python",
                "find",
                "--system",
                "--no-project",
                "--no-python-downloads",
                version,
            ])
            .output()
            .await?;
        Ok(found
            .status
            .success()
            .then(|| String::from_utf8_lossy(&found.stdout).trim().into()))
    }

    /// flamepy itself suits every version, so it gets a symlink. What it needs is installed once.
    async fn site_for(&self, python: &Python, own: &Installation) -> Result<PathBuf> {
        let parent = self.home.join(format!("lib/python{}", python.version));
        let site = parent.join(format!(
            "site-{}",
            hex::encode(&Sha256::digest(own.requirements.join("\n"))[..8])
        ));
        if !site.exists() {
            let draft = LockedDirectory::within(&parent, "draft-")?;
            let target = draft.path().join("site");
            create_private(&target)?;
            let what: Vec<_> = own.requirements.iter().map(String::as_str).collect();
            self.installation(python, draft.path(), &target, &what)
                .await?
                .run(INSTALL_LIMIT)
                .await?;
            // Another process may have been quicker.
            ensure!(
                std::fs::rename(&target, &site).is_ok() || site.exists(),
                "cannot create {}",
                site.display()
            );
        }
        symlink(&own.package, &site.join("flamepy"))?;
        Ok(site)
    }
}

fn minor_version(text: &str) -> Result<String> {
    let lower = text.trim().to_ascii_lowercase();
    let numbers: Option<Vec<u32>> = lower
        .trim_start_matches("python")
        .split('.')
        .map(|part| part.parse().ok())
        .collect();
    match numbers.as_deref() {
        Some([3, minor, ..]) if *minor >= 10 => Ok(format!("3.{minor}")),
        _ => bail!("<{text}> is not a Python version that Flame runs: use 3.10 or later, written like 3.12"),
    }
}

/// The directories, up to four levels down, that hold libraries for the dynamic linker to find.
pub(crate) fn native_directories(root: &Path) -> BTreeSet<PathBuf> {
    let list = std::fs::read_to_string(root.with_extension("native")).unwrap_or_default();
    list.lines().map(|relative| root.join(relative)).collect()
}

/// Searches once, at installation, for what [`native_directories`] returns at every start.
pub(crate) fn note_native_directories(root: &Path) -> std::io::Result<()> {
    let mut found = BTreeSet::new();
    let mut level = vec![PathBuf::new()];
    for _ in 0..=4 {
        for directory in std::mem::take(&mut level) {
            for entry in std::fs::read_dir(root.join(&directory))
                .into_iter()
                .flatten()
                .flatten()
            {
                let name = entry.file_name().to_string_lossy().into_owned();
                if entry.file_type()?.is_dir() {
                    level.push(directory.join(name));
                } else if name.starts_with("lib") && name.contains(".so") {
                    found.insert(format!("{}\n", directory.display()));
                }
            }
        }
    }
    std::fs::write(
        root.with_extension("native"),
        found.into_iter().collect::<String>(),
    )
}
