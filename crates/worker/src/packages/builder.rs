//! Running the tools that install a package, under the isolation that its instances will have.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use flame_core::Isolation;

use crate::isolation::{Isolator, Limits, Sandbox, inside};
use crate::process::{Pipes, Program};
use crate::python::{INSTALL_LIMIT, Python, Pythons};

const LIMITS: Limits = Limits {
    cpus: 1,
    memory: 4 << 30,
};
const COMPILE_LIMIT: Duration = Duration::from_secs(120);
/// How the worker reaches its package index. An isolated installation gets these variables and no others.
const PASSED: [&str; 4] = ["UV_", "PIP_", "SSL_CERT_", "REQUESTS_CA_"];

pub(super) struct Builder<'a> {
    pub pythons: &'a Pythons,
    pub isolator: &'a Isolator,
    pub python: &'a Python,
    pub isolation: Isolation,
    /// It holds `package/src` and `package/deps`.
    pub draft: &'a Path,
}

impl Builder<'_> {
    fn at(&self, name: &str) -> PathBuf {
        self.draft.join(name)
    }

    /// `what` are the arguments of `uv pip install`.
    pub async fn install(&self, what: &[&str]) -> Result<()> {
        let mut program = self
            .pythons
            .installation(self.python, self.draft, &self.at("package/deps"), what)
            .await?;
        program.directory = self.at("package/src");
        if self.isolation == Isolation::Microvm
            && !what.contains(&".")
            && self.install_wheels(program.clone(), what).await.is_ok()
        {
            return Ok(());
        }
        self.run(self.isolation, program, true, INSTALL_LIMIT).await
    }

    /// Unpacking wheels runs none of their code, so a sandbox will do. It sees the lists and no source, since
    /// uv builds an editable requirement even when told to build nothing.
    async fn install_wheels(&self, mut program: Program, what: &[&str]) -> Result<()> {
        // Not under a directory in which an earlier build could have left a symlink.
        program.directory = self.at("lists");
        std::fs::create_dir_all(&program.directory)?;
        for list in super::steps::lists_of(what) {
            let path = self.at("package/src").join(list);
            anyhow::ensure!(!path.is_symlink());
            if path.exists() {
                std::fs::copy(path, program.directory.join(list))?;
            }
        }
        program
            .words
            .extend(["--no-build", "--no-sources"].map(Into::into));
        self.run(Isolation::Sandbox, program, true, INSTALL_LIMIT).await
    }

    /// So that no instance has to. A file that does not compile is reported if it is ever imported.
    pub async fn compile(&self, final_path: PathBuf) {
        let flags = ["-I", "-m", "compileall", "-qq", "-d"].map(PathBuf::from);
        let words = [self.python.executable.clone()]
            .into_iter()
            .chain(flags)
            .chain([final_path, self.at("package/src")]);
        let _ = self
            .run(
                self.isolation.min(Isolation::Sandbox),
                Program::tool(words, "/"),
                false,
                COMPILE_LIMIT,
            )
            .await;
    }

    async fn run(
        &self,
        isolation: Isolation,
        mut program: Program,
        network: bool,
        limit: Duration,
    ) -> Result<()> {
        if isolation == Isolation::None {
            return program.run(limit).await;
        }
        let is_passed = |name: &str| {
            PASSED.iter().any(|it| name.starts_with(it)) || name.to_ascii_uppercase().ends_with("_PROXY")
        };
        program
            .environment
            .retain(|name, _| is_passed(&name.to_string_lossy()));
        let trusted = ["SSL_CERT_FILE", "SSL_CERT_DIR", "UV_CONFIG_FILE"]
            .map(flame_config::home::variable)
            .into_iter()
            .flatten();
        let mut read_only: Vec<PathBuf> = trusted
            .chain(["/etc/uv".into()])
            .map(Into::into)
            .chain(self.python.files())
            .collect();
        // Only uv runs with the network, and the worker names it by a symlink.
        if network && let Ok(real) = std::fs::canonicalize(&program.words[0]) {
            program.words[0] = real.into();
        }
        read_only.extend([
            self.at("excluded.txt"),
            self.at("lists"),
            PathBuf::from(&program.words[0]),
        ]);
        // uv's cache is this package's own, since a shared one would let it poison the others.
        let mut writable = vec![self.at("package/deps"), self.at("scratch")];
        if program.directory != self.at("lists") {
            writable.push(self.at("package/src"));
        }
        for directory in &writable {
            std::fs::create_dir_all(directory)?;
        }
        program.environment.extend(inside::variables());
        let own = [
            ("UV_CACHE_DIR", self.at("scratch/uv")),
            ("TMPDIR", self.at("scratch")),
            ("UV_LINK_MODE", "copy".into()),
        ];
        program
            .environment
            .extend(own.map(|(name, value)| (name.into(), value.into())));
        let sandbox = Sandbox {
            isolation,
            network,
            read_only,
            writable,
            ..Default::default()
        };
        let (output, pipes) = Pipes::new()?;
        let isolated = self.isolator.spawn(&sandbox, LIMITS, &program, pipes).await?;
        program.finish(isolated.process, output, limit).await
    }
}
