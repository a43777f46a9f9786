//! Finding the command of an application that names none.

use std::path::Path;

use anyhow::{Result, bail};

use crate::pack::Entry;

pub fn find<'a>(entries: &'a [Entry], name: &str) -> Option<&'a Entry> {
    entries.iter().find(|entry| entry.name == Path::new(name))
}

pub fn is_executable(entry: &Entry) -> bool {
    entry.mode & 0o111 != 0 || entry.name.extension().is_some_and(|ending| ending == "wasm")
}

pub fn binary_command(name: &str, entries: &[Entry]) -> Option<String> {
    let only_in = |directory: &str| {
        let mut found = entries
            .iter()
            .filter(|entry| is_executable(entry) && entry.name.parent() == Some(Path::new(directory)));
        let first = found.next()?;
        let is_only = found.next().is_none();
        is_only.then_some(first)
    };
    let chosen = find(entries, &format!("bin/{name}"))
        .filter(|entry| is_executable(entry))
        .or(only_in("bin"))
        .or(only_in(""))?;
    Some(chosen.name.file_name()?.to_string_lossy().into())
}

pub fn python_command(name: &str, entries: &[Entry]) -> Result<Option<Vec<String>>> {
    let text = find(entries, "pyproject.toml")
        .map(|entry| flame_wire::text::read_text(&entry.source))
        .transpose()?;
    let project: toml::Table = match text.unwrap_or_default().parse() {
        Ok(project) => project,
        Err(error) => bail!("pyproject.toml: {error}"),
    };
    let scripts = project
        .get("project")
        .and_then(|project| project.get("scripts")?.as_table());
    let scripts: Vec<&String> = scripts.into_iter().flat_map(|scripts| scripts.keys()).collect();
    let only = if scripts.len() == 1 { scripts.first() } else { None };
    if let Some(script) = scripts.iter().find(|script| **script == name).or(only) {
        return Ok(Some(vec![script.to_string()]));
    }
    let module = name.replace('-', "_");
    let is_runnable = ["", "src/"]
        .iter()
        .any(|parent| find(entries, &format!("{parent}{module}/__main__.py")).is_some());
    Ok(is_runnable.then(|| vec!["python".into(), "-m".into(), module]))
}
