//! `flmadm certs`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use flame_config::home::{home, write_file, write_private};
use flame_manager::authority::{Authority, DEFAULT_DAYS, NewKeyPair};
use flame_wire::security::Role;

use crate::output::say;

#[derive(clap::Subcommand)]
pub enum Certs {
    /// Make whichever are missing of the authority and a certificate for each of manager, cache, worker and
    /// admin
    Init(Destination),
    /// Write or replace one certificate. Running servers take it up at their next connection
    Issue(Issue),
}

#[derive(clap::Args)]
pub struct Destination {
    /// [default: $FLAME_HOME/certs]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// A name or address at which clients reach the server; repeat it for more
    #[arg(long, value_name = "NAME")]
    host: Vec<String>,
}

#[derive(clap::Args)]
pub struct Issue {
    #[arg(long, value_parser = ["manager", "cache", "worker", "admin", "tenant"])]
    role: String,
    #[arg(long, required_if_eq("role", "tenant"), value_parser = crate::keys::tenant_name)]
    tenant: Option<String>,
    /// The files' name, without .crt and .key [default: the role, or the tenant]
    #[arg(long)]
    name: Option<String>,
    #[arg(long, default_value_t = DEFAULT_DAYS, value_parser = clap::value_parser!(u32).range(1..=3650))]
    days: u32,
    #[command(flatten)]
    destination: Destination,
}

const ROLES: [Role; 4] = [Role::Manager, Role::Cache, Role::Worker, Role::Admin];

pub fn write_pair(directory: &Path, name: &str, certificate: &str, key: &str) -> Result<()> {
    let key_file = directory.join(format!("{name}.key"));
    write_private(&key_file, key)?;
    // Root makes them for a service, which owns the directory.
    if nix::unistd::geteuid().is_root() {
        std::os::unix::fs::lchown(
            &key_file,
            Some(std::os::unix::fs::MetadataExt::uid(&directory.metadata()?)),
            None,
        )?;
    }
    Ok(write_file(
        &directory.join(format!("{name}.crt")),
        certificate.as_bytes(),
        0o644,
    )?)
}

impl Destination {
    fn directory(&self) -> PathBuf {
        self.dir.clone().unwrap_or_else(|| home().join("certs"))
    }

    fn issue(&self, role: &Role, name: &str, days: u32) -> Result<()> {
        let directory = self.directory();
        let authority = Authority::open(&directory.join("ca.key"))
            .context("there is no authority; `flmadm certs init` makes one")?;
        let mut hosts = Vec::new();
        if matches!(role, Role::Manager | Role::Cache) {
            hosts = self
                .host
                .iter()
                .cloned()
                .chain(["localhost".into(), "127.0.0.1".into()])
                .collect();
        }
        let pair = NewKeyPair::generate()?;
        write_pair(
            &directory,
            name,
            &authority.issue(role, name, &hosts, days, &pair.public)?,
            &pair.private_pem,
        )?;
        say(format_args!(
            "Wrote {}.crt and its key, good for {days} days.",
            directory.join(name).display()
        ))
    }

    fn init(&self) -> Result<()> {
        let has = |file: &str| self.directory().join(file).exists();
        if !has("ca.crt") && !has("ca.key") {
            let (certificate, key) = Authority::generate()?;
            write_pair(&self.directory(), "ca", &certificate, &key)?;
            say(format_args!(
                "Wrote the authority, {}. Whoever has ca.key can act as anyone.",
                self.directory().join("ca.crt").display()
            ))?;
        }
        let missing = ROLES.iter().filter(|role| !has(&format!("{role}.crt")));
        for role in missing {
            self.issue(role, &role.to_string(), DEFAULT_DAYS)?;
        }
        Ok(())
    }
}

impl Certs {
    pub fn run(self) -> Result<()> {
        let Issue {
            role,
            tenant,
            name,
            days,
            destination,
        } = match self {
            Self::Init(destination) => return destination.init(),
            Self::Issue(issue) => issue,
        };
        let name = name.or(tenant.clone()).unwrap_or(role.clone());
        let is_another_role_s = name != role && ROLES.iter().any(|known| known.to_string() == name);
        ensure!(
            !is_another_role_s && name != "ca" && !name.is_empty() && !name.contains('/'),
            "<{name}> cannot name a certificate's files; choose another --name"
        );
        match (ROLES.iter().find(|known| known.to_string() == role), tenant) {
            (Some(role), None) => destination.issue(role, &name, days),
            (None, Some(tenant)) => destination.issue(&Role::Tenant(tenant), &name, days),
            _ => bail!("--tenant goes only with --role tenant"),
        }
    }
}
