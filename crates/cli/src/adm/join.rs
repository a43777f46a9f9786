//! `flmadm token` and `flmadm join`. A token is a short-lived key, a dot, and the authority's
//! certificate, so the joining machine trusts no other.

use std::os::unix::process::CommandExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use flame_config::ClientConfig;
use flame_config::home::{home, write_file};
use flame_manager::authority::NewKeyPair;
use flame_sdk::internal::Rpc;
use flame_wire::endpoint::Address;
use flame_wire::native::{CreateKeyRequest, JoinRequest};
use flame_wire::security::{Credentials, TlsFiles};
use flame_wire::status::from_status;
use flame_wire::text::read_text;

use super::install::{Install, Target};

use crate::output::say;

#[derive(clap::Args)]
pub struct Token {
    /// Seconds for which any number of machines can join with it
    #[arg(long, value_name = "SECONDS", default_value_t = 900)]
    expires: u32,
}

#[derive(clap::Args)]
pub struct Join {
    /// The manager, or several with commas
    #[arg(long, value_name = "URL")]
    endpoint: String,
    #[arg(long)]
    token: String,
    /// The node's name [default: the host's name]
    #[arg(long, conflicts_with = "install")]
    name: Option<String>,
    /// What the worker offers, such as cpu=8,mem=16g; the rest is detected
    #[arg(long, conflicts_with = "install")]
    resources: Option<String>,
    /// Only write the certificate and the cluster's file
    #[arg(long)]
    no_start: bool,
    /// Install the worker under --prefix, and start it with systemd
    #[arg(long, conflicts_with = "no_start")]
    install: bool,
    #[command(flatten)]
    target: Target,
}

impl Token {
    pub async fn run(self) -> Result<()> {
        let client = crate::client::connect(None).await?;
        ensure!(
            client.rpc().address.tls,
            "joining needs a cluster with TLS; `flmadm certs init` makes its files"
        );
        let ca_file = client
            .credentials()
            .tls
            .ca_file
            .clone()
            .context("set FLAME_CA_FILE to the cluster's authority")?;
        let pem = read_text(&ca_file)?;
        let body: String = pem
            .lines()
            .skip_while(|line| !line.starts_with("-----BEGIN"))
            .skip(1)
            .take_while(|line| !line.starts_with('-'))
            .collect();
        let authority = URL_SAFE_NO_PAD.encode(
            STANDARD
                .decode(body)
                .with_context(|| format!("{} is not PEM", ca_file.display()))?,
        );
        let request = CreateKeyRequest {
            lifetime_ms: Some(u64::from(self.expires) * 1000),
            join: true,
            ..Default::default()
        };
        let secret = client
            .rpc()
            .engine()
            .create_key(request)
            .await
            .map_err(from_status)?
            .into_inner()
            .secret;
        let managers = Address::parse_list(
            &ClientConfig::load(None)?
                .endpoint
                .unwrap_or_else(|| client.endpoint()),
        )?;
        if managers.iter().all(Address::is_loopback) {
            eprintln!(
                "warning: other machines cannot reach this endpoint; put the manager's own address in its \
                 place"
            );
        }
        say(format_args!(
            "flmadm join --endpoint {} --token {secret}.{authority}",
            Address::join(&managers)
        ))
    }
}

impl Join {
    pub async fn run(self) -> Result<()> {
        let managers = Address::parse_list(&self.endpoint)?;
        ensure!(
            managers.iter().all(|manager| manager.tls),
            "the endpoint must start with https://"
        );
        let (home, file) = if self.install {
            (
                super::prefix::parse(&self.target.prefix)?,
                "conf/flame-cluster.yaml",
            )
        } else {
            (home(), "flame-cluster.yaml")
        };
        self.obtain_certificate(&managers, &home.join("certs")).await?;
        let file = home.join(file);
        if file.exists() {
            eprintln!(
                "warning: {} is kept as it is; its cluster.tls should name the files in certs/",
                file.display()
            );
        } else {
            let tls =
                "ca_file: certs/ca.crt\n    cert_file: certs/worker.crt\n    key_file: certs/worker.key";
            write_file(
                &file,
                format!(
                    "cluster:\n  endpoint: \"{}\"\n  tls:\n    {tls}\n",
                    Address::join(&managers)
                )
                .as_bytes(),
                0o644,
            )?;
        }
        say(format_args!(
            "Joined. The worker's certificate is in {}.",
            home.join("certs").display()
        ))?;
        if self.install {
            return Install::of_a_worker(self.target).run().await;
        } else if self.no_start {
            return Ok(());
        }
        let flags = [("--name", self.name), ("--resources", self.resources)]
            .into_iter()
            .filter_map(|(flag, value)| Some([flag.into(), value?]));
        let mut worker = std::process::Command::new(std::env::current_exe()?);
        Err(worker
            .arg0("flame")
            .arg("worker")
            .args(flags.flatten())
            .exec()
            .into())
    }

    async fn obtain_certificate(&self, managers: &[Address], directory: &Path) -> Result<()> {
        let parts = self
            .token
            .trim()
            .split_once('.')
            .and_then(|(secret, authority)| Some((secret, URL_SAFE_NO_PAD.decode(authority).ok()?)));
        let (secret, authority) = parts
            .context("the token is cut short or mistyped; copy the whole line that `flmadm token` printed")?;
        let lines: Vec<_> = authority.chunks(48).map(|line| STANDARD.encode(line)).collect();
        let pem = format!(
            "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
            lines.join("\n")
        );
        // Nothing is put in place until the manager has answered.
        let pinned = tempfile::NamedTempFile::new()?;
        std::fs::write(&pinned, &pem)?;
        let tls = TlsFiles {
            ca_file: Some(pinned.path().into()),
            ..Default::default()
        };
        let credentials = Credentials {
            key: Some(secret.into()),
            tls,
            ..Default::default()
        };
        let pair = NewKeyPair::generate()?;
        let request = JoinRequest {
            node: self.name.clone().unwrap_or_else(flame_worker::hostname),
            public_key: pair.public.into(),
        };
        let mut failures = Vec::new();
        for manager in managers {
            match Rpc::new(manager, &credentials)?
                .engine()
                .join(request.clone())
                .await
                .map_err(from_status)
            {
                Ok(reply) => {
                    write_file(&directory.join("ca.crt"), pem.as_bytes(), 0o644)?;
                    return super::certs::write_pair(
                        directory,
                        "worker",
                        &reply.into_inner().certificate,
                        &pair.private_pem,
                    );
                }
                Err(error)
                    if error.message.contains("certificate")
                        && error.code == flame_sdk::ErrorCode::Unavailable =>
                {
                    failures.push(format!(
                        "{manager} is not signed by the token's authority: {error}"
                    ))
                }
                Err(error) => failures.push(format!("{manager}: {error}")),
            }
        }
        anyhow::bail!("cannot join: {}", failures.join("; "))
    }
}
