//! `inf.yml`.

use std::collections::BTreeMap;
use std::path::Path;

use flame_config::{Document, Value, print_warnings};
use flame_core::{ErrorCode, Isolation, Resources, Result, check_application_name, parse_size};

/// For an app that does not say.
const DEFAULT_RAM: u64 = 256 << 20;

pub struct Manifest {
    pub name: String,
    pub namespace: Option<String>,
    pub description: Option<String>,
    /// With the Python version if one is named.
    pub environment: BTreeMap<String, String>,
    pub secrets: BTreeMap<String, String>,
    pub isolation: Isolation,
    pub network: bool,
    pub resources: Resources,
}

impl Manifest {
    pub fn read(directory: &Path) -> Result<Self> {
        let names = ["inf.yml", "inf.yaml"].map(|name| directory.join(name));
        let document = Document::read(names.iter().find(|path| path.exists()).unwrap_or(&names[0]))?;
        let root = document.root();
        for unused in [
            "category",
            "metadata",
            "images",
            "integrations",
            "functions",
            "resources.gpu.vram",
            "resources.gpu.type",
        ] {
            root.get(unused)?;
        }
        let mut environment: BTreeMap<_, _> = root.get("env")?.text_pairs()?.into_iter().collect();
        let mut secrets = BTreeMap::new();
        for secret in root.get("secrets")?.items()? {
            secrets.extend(secret_from_environment(&secret)?);
        }
        environment.extend(
            root.get("kernel")?
                .parse(python_version)?
                .flatten()
                .map(|version| ("FLAME_PYTHON_VERSION".into(), version)),
        );
        let checked = |name: &str| {
            if name.is_empty() {
                Ok(None)
            } else {
                check_application_name(name).map(|()| Some(name.to_owned()))
            }
        };
        let name = root.get("name")?;
        let manifest = Self {
            name: name
                .parse(checked)?
                .flatten()
                .ok_or_else(|| name.error("it is missing"))?,
            namespace: root.get("namespace")?.parse(checked)?.flatten(),
            description: root.get("description")?.text()?,
            environment,
            secrets,
            isolation: root
                .get("isolation")?
                .choice(&Isolation::NAMES)?
                .unwrap_or_default(),
            network: root.get("network")?.switch()?.unwrap_or(false),
            resources: Resources {
                cpu: root.get("resources.cpu")?.number()?.unwrap_or(0),
                memory: root
                    .get("resources.ram")?
                    .parse(parse_size)?
                    .filter(|ram| *ram > 0)
                    .unwrap_or(DEFAULT_RAM),
                gpu: root.get("resources.gpu.count")?.number()?.unwrap_or(0),
            },
        };
        print_warnings(&document.warnings());
        Ok(manifest)
    }
}

fn secret_from_environment(secret: &Value) -> Result<Option<(String, String)>> {
    secret.get("description")?;
    let key = secret.get("key")?.required_text()?;
    let is_optional = secret.get("optional")?.switch()?.unwrap_or(false);
    match std::env::var(&key) {
        Ok(value) => Ok(Some((key, value))),
        Err(_) if is_optional => Ok(None),
        Err(_) => Err(secret.error(format!(
            "set the variable {key} for this command, which passes it on to the app"
        ))),
    }
}

fn python_version(kernel: &str) -> Result<Option<String>> {
    let lower = kernel.to_ascii_lowercase();
    match lower.trim_start_matches("python").trim_start_matches('-') {
        "" => Ok(None),
        version if version.starts_with("3.") => Ok(Some(version.into())),
        _ => Err(ErrorCode::InvalidConfig.error(format!(
            "<{kernel}> is not a kernel that Flame runs: use one like python-3.12"
        ))),
    }
}
