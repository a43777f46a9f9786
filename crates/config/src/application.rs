//! Application files, as `flmctl register` takes them.

use std::path::Path;

use flame_core::{
    ApplicationSchema, ApplicationSpec, Isolation, Result, Shim, check_application_name,
    check_working_directory,
};

use crate::yaml::{Document, Value};

/// The name and spec in each document, and warnings about unknown keys.
#[allow(clippy::type_complexity)]
pub fn read_applications(path: &Path) -> Result<(Vec<(String, ApplicationSpec)>, Vec<String>)> {
    let documents = Document::read_all(path)?;
    if documents.is_empty() {
        return Err(Document::empty(path)
            .root()
            .error("there is no application in this file"));
    }
    let applications = documents
        .iter()
        .map(|document| application(&document.root()))
        .collect::<Result<_>>()?;
    Ok((
        applications,
        documents.iter().flat_map(Document::warnings).collect(),
    ))
}

fn application(root: &Value) -> Result<(String, ApplicationSpec)> {
    let name_field = root.get("metadata.name")?;
    let name = name_field.required_text()?;
    check_application_name(&name).map_err(|error| name_field.error(error))?;
    let spec = root.get("spec")?;
    if !spec.is_set() {
        return Err(spec.error("it is missing"));
    }
    let text = |key| spec.get(key)?.text();
    let schema = ApplicationSchema {
        input: text("schema.input")?,
        output: text("schema.output")?,
        common_data: text("schema.common_data")?,
    };
    let spec = ApplicationSpec {
        shim: spec.get("shim")?.choice(&Shim::NAMES)?.unwrap_or_default(),
        shim_options: spec.get("shim_options")?.text_pairs()?.into_iter().collect(),
        isolation: spec
            .get("isolation")?
            .choice(&Isolation::NAMES)?
            .unwrap_or_default(),
        network: spec.get("network")?.switch()?.unwrap_or(false),
        secrets: spec.get("secrets")?.text_pairs()?.into_iter().collect(),
        description: text("description")?,
        labels: spec.get("labels")?.texts()?,
        image: text("image")?,
        command: text("command")?,
        arguments: spec.get("arguments")?.texts()?,
        environments: spec.get("environments")?.text_pairs()?.into_iter().collect(),
        working_directory: spec
            .get("working_directory")?
            .parse(|path| check_working_directory(path).map(|()| path.into()))?,
        max_instances: spec.get("max_instances")?.number()?,
        delay_release: spec.get("delay_release")?.number()?,
        schema: spec.get("schema")?.is_set().then_some(schema),
        url: text("url")?,
        installer: spec
            .get("installer")?
            .choice(&["python", "binary", "requirements"].map(|name| (name, name)))?
            .map(Into::into),
    };
    Ok((name, spec))
}
