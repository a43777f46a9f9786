//! `flmctl deploy`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flame_sdk::{ApplicationSchema, ApplicationSpec, Client, Shim};
use flame_worker::packages::{Format, unpack};
use serde_json::{Value, json};

use super::entry_point::{binary_command, find, is_executable, python_command};
use crate::output;
use crate::pack::{self, Entry};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Output {
    Summary,
    Yaml,
    Json,
}

#[derive(clap::Args)]
pub struct Deploy {
    /// The application's name
    #[arg(long)]
    name: String,
    /// An executable, a .tar.gz or .tgz, or a directory
    #[arg(long, value_name = "PATH")]
    application: PathBuf,
    /// Show what would be registered, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[arg(short, long, value_enum, default_value = "summary", ignore_case = true)]
    output: Output,
    #[arg(long, value_parser = crate::confinement::one_of(&Shim::NAMES), ignore_case = true)]
    shim: Option<Shim>,
    #[arg(long, value_name = "NAME=VALUE", value_parser = variable)]
    shim_option: Vec<(String, String)>,
    #[command(flatten)]
    confinement: crate::confinement::Confinement,
    #[arg(long)]
    image: Option<String>,
    #[arg(long)]
    description: Option<String>,
    /// What to run [default: found in the package]
    #[arg(long)]
    command: Option<String>,
    /// [default: python for a Python project, else binary]
    #[arg(long, value_parser = ["binary", "python"], ignore_case = true)]
    installer: Option<String>,
    #[arg(long)]
    working_directory: Option<String>,
    #[arg(long)]
    max_instances: Option<u32>,
    /// Seconds that an idle instance is kept
    #[arg(long, allow_negative_numbers = true)]
    delay_release: Option<i64>,
    #[arg(long, value_name = "JSON")]
    schema_input: Option<String>,
    #[arg(long, value_name = "JSON")]
    schema_output: Option<String>,
    #[arg(long, value_name = "JSON")]
    schema_common_data: Option<String>,
    #[arg(long)]
    label: Vec<String>,
    #[arg(long, allow_hyphen_values = true)]
    argument: Vec<String>,
    #[arg(long, value_name = "NAME=VALUE", value_parser = variable)]
    env: Vec<(String, String)>,
}

fn variable(text: &str) -> Result<(String, String)> {
    let (name, value) = text
        .split_once('=')
        .filter(|(name, _)| !name.is_empty())
        .context("expected NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

impl Deploy {
    pub async fn run(self, client: impl Future<Output = Result<Client>>) -> Result<()> {
        flame_core::check_application_name(&self.name)?;
        self.working_directory
            .as_deref()
            .map(flame_core::check_working_directory)
            .transpose()?;
        for schema in [&self.schema_input, &self.schema_output, &self.schema_common_data]
            .into_iter()
            .flatten()
        {
            serde_json::from_str::<Value>(schema).with_context(|| format!("invalid schema <{schema}>"))?;
        }
        let scratch = tempfile::tempdir()?;
        let (kind, entries) = read_input(&self.application, scratch.path())?;
        let name = &self.name;
        let mut spec = self.spec(&entries)?;
        flame_wire::shims::ShimOptions::of(&spec)?;
        let archive = pack::pack(&entries)?;
        let key = format!("{name}/pkg/{name}-{}.tar.gz", &archive.sha256[..16]);

        let client = client.await?;
        let objects = client.objects()?;
        let mut url = format!("{}/{key}", objects.endpoint().trim_end_matches('/'));
        if !self.dry_run {
            url = format!(
                "{}/{key}",
                objects.put_file(&key, archive.file.path()).await?.endpoint
            );
        }
        spec.url = Some(url.clone());
        if !self.dry_run {
            client.put_application(name, spec.clone()).await?;
        }

        let document = json!({"metadata": {"name": name}, "spec": spec});
        let installer = spec.installer.unwrap_or_default();
        let command = spec.command.unwrap_or_default();
        match self.output {
            Output::Yaml => output::write(yaml(&document, 0)),
            Output::Json => output::json(&json!({
                "name": name,
                "input_kind": kind,
                "installer": installer,
                "command": command,
                "arguments": spec.arguments,
                "object_key": key,
                "url": url,
                "sha256": archive.sha256,
                "dry_run": self.dry_run,
                "application": document,
            })),
            Output::Summary => {
                output::say(format_args!(
                    "Application <{name}> {}.",
                    if self.dry_run { "deploy plan" } else { "deployed" }
                ))?;
                let lines = [
                    ("Input Kind", Some(kind.into())),
                    ("Installer", Some(installer)),
                    ("Command", Some(command)),
                    ("Delay Release", spec.delay_release.map(output::duration)),
                    (
                        "Arguments",
                        Some(spec.arguments.join(" ")).filter(|words| !words.is_empty()),
                    ),
                    ("Object", Some(key)),
                    ("SHA256", Some(archive.sha256)),
                    ("URL", Some(url)),
                    ("Dry Run", self.dry_run.then(|| "true".into())),
                ];
                for (label, value) in lines {
                    if let Some(value) = value {
                        output::say(format!("{label}: {value}"))?;
                    }
                }
                Ok(())
            }
        }
    }

    fn spec(&self, entries: &[Entry]) -> Result<ApplicationSpec> {
        let is_project = ["pyproject.toml", "setup.py", "setup.cfg"]
            .iter()
            .any(|name| find(entries, name).is_some());
        let is_python = self
            .installer
            .as_ref()
            .map_or(is_project, |name| name.eq_ignore_ascii_case("python"));
        let words = match &self.command {
            Some(command) => Some(vec![command.clone()]),
            None if is_python => python_command(&self.name, entries)?,
            None => binary_command(&self.name, entries).map(|command| vec![command]),
        };
        let mut words =
            words.context("cannot tell which command to run in this package; give it with --command")?;
        let arguments = words
            .split_off(1)
            .into_iter()
            .chain(self.argument.clone())
            .collect();
        let input = self.schema_input.clone();
        let output = self.schema_output.clone();
        let common_data = self.schema_common_data.clone();
        Ok(ApplicationSpec {
            shim: self.shim.unwrap_or_default(),
            shim_options: self.shim_option.iter().cloned().collect(),
            isolation: self.confinement.isolation,
            network: self.confinement.network,
            secrets: Default::default(),
            description: self.description.clone(),
            labels: self.label.clone(),
            image: self.image.clone(),
            command: words.pop(),
            arguments,
            environments: self.env.iter().cloned().collect(),
            working_directory: self.working_directory.clone(),
            max_instances: self.max_instances,
            delay_release: self.delay_release,
            schema: Some(ApplicationSchema {
                input,
                output,
                common_data,
            })
            .filter(|schema| *schema != ApplicationSchema::default()),
            url: None,
            installer: Some(if is_python { "python" } else { "binary" }.into()),
        })
    }
}

fn read_input(path: &Path, scratch: &Path) -> Result<(&'static str, Vec<Entry>)> {
    if path.is_dir() {
        return Ok(("directory", pack::entries(path)?));
    }
    let file = Entry::new(
        Path::new("bin").join(path.file_name().unwrap_or_default()),
        path.into(),
    )?;
    if Format::of(&path.to_string_lossy()) != Some(Format::TarGz) {
        ensure!(
            is_executable(&file),
            "{} is not an executable, a .tar.gz or a directory",
            path.display()
        );
        return Ok(("executable-file", vec![file]));
    }
    unpack(path, Format::TarGz, scratch).with_context(|| format!("cannot use {}", path.display()))?;
    let top: Vec<_> = std::fs::read_dir(scratch)?.collect::<Result<_, _>>()?;
    let root = match &top[..] {
        [only] if only.file_type()?.is_dir() && only.file_name() != "bin" => only.path(),
        _ => scratch.into(),
    };
    Ok(("tar.gz", pack::entries(&root)?))
}

/// Maps as indented lines, and everything else as JSON, which YAML reads too.
fn yaml(value: &Value, depth: usize) -> String {
    let line = |(key, value): (&String, &Value)| {
        // Only the names of variables stand this deep among the user's own, and YAML reads some, like NO,
        // as values.
        let is_plain = depth < 2;
        let key = format!(
            "{}{}",
            "  ".repeat(depth),
            if is_plain {
                key.clone()
            } else {
                json!(key).to_string()
            }
        );
        match value {
            Value::Null => String::new(),
            Value::Object(map) if !map.is_empty() => format!("{key}:\n{}", yaml(value, depth + 1)),
            _ => format!("{key}: {value}\n"),
        }
    };
    value.as_object().into_iter().flatten().map(line).collect()
}
