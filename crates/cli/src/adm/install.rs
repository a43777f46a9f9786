//! `flmadm install`. Running it again upgrades the programs, and keeps the data and the configuration.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use flame_config::ClusterConfig;
use flame_config::home::write_file;
use flame_wire::endpoint::Address;
use nix::unistd::{User, geteuid};

use super::execute;
use super::prefix::{self, DEFAULT_PREFIX};
use super::python::Source;
use super::uninstall::Uninstall;
use super::units::{DEFAULT_UNIT_DIRECTORY, Server, Units};
use crate::output::say;

/// What the services write. All else stays the installer's, so that they cannot change what root runs.
const STATE: [&str; 7] = [
    "data",
    "data/cache",
    "data/packages",
    "work",
    "run",
    "microvm",
    "certs",
];

#[derive(clap::Args)]
pub struct Target {
    /// Where Flame is installed
    #[arg(long, default_value = DEFAULT_PREFIX)]
    pub prefix: String,
    /// Where the units go
    #[arg(long, value_name = "DIR", default_value = DEFAULT_UNIT_DIRECTORY)]
    unit_dir: PathBuf,
    /// The user that the services run as; it is created if missing [default: flame, with systemd]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
}

#[derive(Parser)]
pub struct Install {
    /// The manager, flmctl and flmadm
    #[arg(long)]
    control_plane: bool,
    /// The worker and flamepy
    #[arg(long)]
    worker: bool,
    /// The object cache
    #[arg(long)]
    cache: bool,
    /// flmctl, flmping, flmexec and flamepy
    #[arg(long)]
    client: bool,
    /// All four
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    target: Target,
    /// Build and install this source tree [default: install the running executable]
    #[arg(long, value_name = "DIR")]
    src_dir: Option<PathBuf>,
    /// Take what is in the tree's target/release
    #[arg(long)]
    skip_build: bool,
    /// Show the build's output
    #[arg(long)]
    verbose: bool,
    /// Write no units; root is not needed
    #[arg(long)]
    no_systemd: bool,

    /// Enable and start the services
    #[arg(long)]
    enable: bool,
    /// Back up and remove an existing installation first
    #[arg(long)]
    clean: bool,
    /// Do not ask, and replace another installation's units
    #[arg(long)]
    force: bool,
    /// Install flamepy for it; repeat it for more [default: 3.11, 3.12 and the running one]
    #[arg(long, value_name = "VERSION")]
    python_version: Vec<String>,
    /// Also copy the source tree's examples
    #[arg(long)]
    with_examples: bool,
}

impl Install {
    pub(super) fn of_a_worker(target: Target) -> Self {
        Self {
            target,
            ..Self::parse_from(["install", "--worker", "--enable"])
        }
    }

    pub async fn run(mut self) -> Result<()> {
        let prefix = prefix::parse(&self.target.prefix)?;
        let is_chosen = self.control_plane || self.worker || self.cache || self.client;
        ensure!(
            is_chosen != self.all,
            "give --all, or else any of --control-plane, --worker, --cache and --client"
        );
        for profile in [
            &mut self.control_plane,
            &mut self.worker,
            &mut self.cache,
            &mut self.client,
        ] {
            *profile |= self.all;
        }
        let chosen = Server::ALL
            .into_iter()
            .zip([self.control_plane, self.cache, self.worker]);
        let servers: Vec<Server> = chosen
            .filter(|(_, is_chosen)| *is_chosen && !self.no_systemd)
            .map(|(server, _)| server)
            .collect();
        ensure!(
            !self.enable || !servers.is_empty(),
            "--enable has nothing to start with --no-systemd, or with --client alone"
        );
        ensure!(
            self.src_dir.is_some() || !(self.with_examples || self.skip_build),
            "--with-examples and --skip-build need --src-dir"
        );
        let units = Units {
            directory: &self.target.unit_dir,
            prefix: &prefix,
        };
        if !self.force {
            for server in &servers {
                units.check_free(*server)?;
            }
        }
        let name = self
            .target
            .user
            .as_deref()
            .or((!servers.is_empty()).then_some("flame"));
        let executable = self.executable()?;
        let user = name.map(|name| service_user(name, &prefix)).transpose()?;
        let python = match (
            self.worker || self.client,
            Source::find(self.src_dir.as_deref()).await,
        ) {
            (false, _) => None,
            (true, Err(error)) if self.src_dir.is_none() => {
                eprintln!("warning: flamepy is left out, since {error:#}");
                None
            }
            (true, found) => Some(found?),
        };
        if self.clean && prefix::is_installed(&prefix) {
            Uninstall::everything(
                self.target.prefix.clone(),
                self.target.unit_dir.clone(),
                self.force,
            )
            .run()?;
        }

        make_directories(&prefix)?;
        let other_user = user.as_ref().filter(|user| user.uid != geteuid());
        let site = python
            .map(|source| source.install(&prefix, &self.python_version, other_user))
            .transpose()?;
        // Only now, so that a failure above leaves the programs as they were.
        self.lay_out(&prefix, &executable)?;
        if let Some(user) = &user {
            let keys = fs::read_dir(prefix.join("certs"))?
                .flatten()
                .map(|entry| entry.path());
            for path in STATE
                .iter()
                .chain(&["api-key"])
                .map(|name| prefix.join(name))
                .chain(keys)
            {
                hand_over(&path, user)?;
            }
            // systemd opens the units' logs as root, so the services may add files beside them but not
            // replace them.
            std::os::unix::fs::chown(prefix.join("logs"), None, Some(user.gid.as_raw()))?;
            fs::set_permissions(prefix.join("logs"), fs::Permissions::from_mode(0o1775))?;
            for server in servers.iter() {
                units.write(*server, &user.name, site.as_ref())?;
            }
        }
        if !servers.is_empty() {
            units.finish(if self.enable { &servers } else { &[] })?;
        }
        say(format_args!(
            "Flame {} is installed in {1}. To use it: source {1}/sbin/flmenv.sh",
            flame_wire::VERSION,
            prefix.display()
        ))
    }

    fn executable(&self) -> Result<PathBuf> {
        let Some(tree) = &self.src_dir else {
            return Ok("/proc/self/exe".into());
        };
        ensure!(
            tree.join("Cargo.toml").is_file(),
            "{} is not Flame's source tree: it has no Cargo.toml",
            tree.display()
        );
        if !self.skip_build {
            let mut cargo = Command::new("cargo");
            cargo
                .args([
                    "build",
                    "--release",
                    "--locked",
                    "--workspace",
                    "--target-dir",
                    "target",
                ])
                .current_dir(tree);
            if self.verbose {
                cargo.stderr(std::process::Stdio::inherit());
            }
            execute(&mut cargo)?;
        }
        let built = tree.join("target/release/flame");
        ensure!(
            built.is_file(),
            "{} is missing; leave out --skip-build",
            built.display()
        );
        Ok(built)
    }

    fn lay_out(&self, prefix: &Path, executable: &Path) -> Result<()> {
        prefix::put_program(executable, &prefix.join("bin/flame"))?;
        let profiles = [
            (
                self.control_plane,
                &[Server::Manager.name(), "flmctl", "flmadm"][..],
            ),
            (self.worker, &[Server::Worker.name(), "flmadm"]),
            (self.worker, &flame_worker::OWN_PROGRAMS),
            (self.cache, &[Server::Cache.name()]),
            (self.client, &["flmctl", "flmping", "flmexec"]),
        ];
        for symlink in profiles
            .iter()
            .filter(|(is_chosen, _)| *is_chosen)
            .flat_map(|(_, names)| *names)
            .map(|name| prefix.join("bin").join(name))
        {
            prefix::remove(&symlink)?;
            std::os::unix::fs::symlink("flame", symlink)?;
        }
        let file = prefix.join("conf/flame-cluster.yaml");
        if !file.exists() {
            write_file(
                &file,
                include_str!("flame-cluster.yaml")
                    .replace("@PREFIX@", &prefix.to_string_lossy())
                    .as_bytes(),
                0o644,
            )?;
        }
        if self.control_plane && flame_config::api_key::stored(prefix).is_none() {
            flame_config::api_key::for_server(prefix)?;
        }
        // The file is the operator's, and one that cannot be read here is reported by the servers.
        let managers = ClusterConfig::load(Some(&file))
            .map(|config| Address::join(&config.managers()))
            .unwrap_or_default();
        let script = include_str!("flmenv.sh")
            .replace("@PREFIX@", &prefix.to_string_lossy())
            .replace("@ENDPOINT@", &managers.replace('$', ""));
        write_file(&prefix.join("sbin/flmenv.sh"), script.as_bytes(), 0o644)?;
        if self.with_examples
            && let Some(tree) = &self.src_dir
        {
            prefix::remove(&prefix.join("examples"))?;
            prefix::copy_tree(&tree.join("examples"), &prefix.join("examples"), &|name| {
                name != "__pycache__"
            })?;
        }
        Ok(())
    }
}

fn make_directories(prefix: &Path) -> Result<()> {
    for path in ["bin", "sbin", "conf", "logs"]
        .iter()
        .chain(&STATE)
        .map(|name| prefix.join(name))
    {
        fs::create_dir_all(&path).with_context(|| {
            format!(
                "cannot create {}; run it as root, or choose another --prefix",
                path.display()
            )
        })?;
    }
    for log in Server::ALL
        .map(|server| prefix.join("logs").join(server.log()))
        .iter()
        .filter(|log| !log.exists())
    {
        fs::File::create_new(log)?;
    }
    Ok(fs::set_permissions(
        prefix.join("data"),
        fs::Permissions::from_mode(0o700),
    )?)
}

fn service_user(name: &str, home: &Path) -> Result<User> {
    let is_plain = name
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
        && !name.starts_with('-');
    ensure!(is_plain, "<{name}> is not a user's name");
    let existing = User::from_name(name)?;
    let is_allowed = geteuid().is_root() || existing.as_ref().is_some_and(|user| user.uid == geteuid());
    ensure!(
        is_allowed,
        "installing services for the user <{name}> needs root; or use --no-systemd"
    );
    if existing.is_none() {
        execute(
            Command::new("useradd")
                .args([
                    "--system",
                    "--no-create-home",
                    "--shell",
                    "/usr/sbin/nologin",
                    "--home-dir",
                ])
                .arg(home.join("work"))
                .arg(name),
        )?;
    }
    User::from_name(name)?.with_context(|| format!("the user <{name}> was not created"))
}

/// The service may have put a symlink there, which must not be followed.
fn hand_over(path: &Path, user: &User) -> Result<()> {
    match std::os::unix::fs::lchown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw())) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        changed => changed.with_context(|| format!("cannot give {} to <{}>", path.display(), user.name)),
    }
}
