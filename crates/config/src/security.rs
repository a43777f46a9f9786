//! The keys of the cluster's file that say who may connect, and how their code is confined.

use std::path::{Path, PathBuf};

use flame_core::{Isolation, Resources, Result, Settings, TenantPolicy, check_tenant_name};

use crate::yaml::Value;
use flame_wire::security::TlsFiles;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IsolationConfig {
    /// More of the worker's files that isolated instances may read.
    pub read_only: Vec<PathBuf>,
    pub max_processes: u64,
    pub microvm_image: PathBuf,
}

impl IsolationConfig {
    pub(super) fn read(section: &Value, home: &Path) -> Result<Self> {
        Ok(Self {
            read_only: section
                .get("read_only")?
                .texts()?
                .iter()
                .map(|path| home.join(path))
                .collect(),
            max_processes: section.get("max_processes")?.number()?.unwrap_or(512),
            microvm_image: section
                .get("microvm_image")?
                .path(home)?
                .unwrap_or_else(|| home.join("microvm")),
        })
    }
}

/// Relative paths start at `base`.
pub(super) fn tls_files(section: &Value, base: &Path) -> Result<TlsFiles> {
    let path = |key| section.get(key)?.path(base);
    let files = TlsFiles {
        ca_file: path("ca_file")?,
        cert_file: path("cert_file")?,
        key_file: path("key_file")?,
    };
    if files.cert_file.is_some() != files.key_file.is_some() {
        return Err(section.error("cert_file and key_file go together"));
    }
    Ok(files)
}

/// The entry named `*` gives the others their defaults.
pub(super) fn read_tenants(list: &Value, settings: &mut Settings) -> Result<()> {
    let named = |entry: &Value| entry.get("name")?.required_text();
    let mut entries = list
        .items()?
        .into_iter()
        .map(|entry| Ok((named(&entry)?, entry)))
        .collect::<Result<Vec<_>>>()?;
    entries.sort_by_key(|(name, _)| name != "*");
    for (name, entry) in entries {
        let policy = policy(&entry, settings.other_tenants)?;
        if name == "*" {
            settings.other_tenants = policy;
            continue;
        }
        check_tenant_name(&name).map_err(|error| entry.error(error))?;
        if settings.tenants.insert(name.clone(), policy).is_some() {
            return Err(entry.error(format!("tenant <{name}> is listed twice")));
        }
    }
    Ok(())
}

fn policy(entry: &Value, default: TenantPolicy) -> Result<TenantPolicy> {
    // A resource that a quota leaves out is not limited.
    const UNLIMITED: Resources = Resources {
        cpu: u64::MAX,
        memory: u64::MAX,
        gpu: u64::MAX,
    };
    Ok(TenantPolicy {
        weight: entry
            .get("weight")?
            .number::<std::num::NonZeroU32>()?
            .map_or(default.weight, Into::into),
        quota: entry
            .get("quota")?
            .parse(|text| UNLIMITED.with_overrides(text))?
            .or(default.quota),
        isolation: entry
            .get("isolation")?
            .choice(&Isolation::NAMES)?
            .unwrap_or(default.isolation),
        network: entry.get("network")?.switch()?.unwrap_or(default.network),
    })
}
