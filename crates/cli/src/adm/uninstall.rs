//! `flmadm uninstall`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::prefix::{self, DEFAULT_PREFIX};
use super::units::{DEFAULT_UNIT_DIRECTORY, Units};
use crate::output::say;

const PROGRAMS: [&str; 7] = [
    "bin",
    "sbin",
    "lib",
    "wheels",
    "examples",
    "migrations",
    "microvm",
];

#[derive(clap::Args, Default)]
pub struct Uninstall {
    #[arg(long, default_value = DEFAULT_PREFIX)]
    prefix: String,
    /// Where its systemd units are
    #[arg(long, value_name = "DIR", default_value = DEFAULT_UNIT_DIRECTORY)]
    unit_dir: PathBuf,
    #[arg(long)]
    preserve_data: bool,
    /// Keep conf, the certificates and the administrator's key
    #[arg(long)]
    preserve_config: bool,
    #[arg(long)]
    preserve_logs: bool,
    /// [default: PREFIX.backup.DATE_TIME]
    #[arg(long, value_name = "DIR")]
    backup_dir: Option<PathBuf>,
    #[arg(long, conflicts_with = "backup_dir")]
    no_backup: bool,
    /// Do not ask, and succeed if nothing is installed
    #[arg(long)]
    force: bool,
}

fn is_confirmed(prefix: &Path) -> Result<bool> {
    eprint!("Remove Flame from {}? [y/N] ", prefix.display());
    let answer = std::io::stdin().lines().next().transpose()?.unwrap_or_default();
    Ok(["y", "yes"].contains(&answer.trim().to_ascii_lowercase().as_str()))
}

impl Uninstall {
    pub(super) fn everything(prefix: String, unit_dir: PathBuf, force: bool) -> Self {
        Self {
            prefix,
            unit_dir,
            force,
            ..Default::default()
        }
    }

    pub fn run(self) -> Result<()> {
        let prefix = prefix::parse(&self.prefix)?;
        prefix::check_removable(&prefix)?;
        if !prefix::is_installed(&prefix) {
            ensure!(self.force, "nothing is installed in {}", prefix.display());
            return say(format_args!("Nothing is installed in {}.", prefix.display()));
        }
        let now = jiff::Timestamp::now().strftime("%Y%m%d_%H%M%S");
        let backup = std::path::absolute(
            self.backup_dir
                .unwrap_or_else(|| format!("{}.backup.{now}", prefix.display()).into()),
        )?;
        ensure!(
            !backup.starts_with(&prefix),
            "the backup cannot be inside {}",
            prefix.display()
        );
        ensure!(
            self.force || is_confirmed(&prefix)?,
            "nothing was removed; --force does not ask"
        );
        Units {
            directory: &self.unit_dir,
            prefix: &prefix,
        }
        .remove()?;

        let groups = [
            (false, &["work", "events", "run"][..]),
            (self.preserve_data, &["data"]),
            (self.preserve_logs, &["logs"]),
            (self.preserve_config, &["conf", "certs", "api-key"]),
        ];
        let state: Vec<&str> = groups
            .iter()
            .filter(|(is_kept, _)| !is_kept)
            .flat_map(|(_, names)| names.iter().copied())
            .collect();
        if !self.no_backup {
            flame_config::home::create_private(&backup)?;
            for name in state
                .iter()
                .filter(|name| **name != "run" && prefix.join(name).exists())
            {
                prefix::copy_tree(&prefix.join(name), &backup.join(name), &|_| true)?;
            }
            say(format_args!("The backup is in {}.", backup.display()))?;
        }
        for name in state.into_iter().chain(PROGRAMS) {
            prefix::remove(&prefix.join(name))?;
        }
        let _ = std::fs::remove_dir(&prefix);
        say(format_args!("Flame was removed from {}.", prefix.display()))
    }
}
