//! What a Python package needs installed, going by its files.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use super::Installer;

/// A Runner adds these to its package: what to install beside the project, the versions in its lock file,
/// and the git commits there. The first names the second.
const RUNNER_REQUIREMENTS: &str = ".flame-requirements.txt";
const RUNNER_CONSTRAINTS: &str = ".flame-constraints.txt";
const RUNNER_OVERRIDES: &str = ".flame-overrides.txt";

/// The arguments of each `uv pip install`.
pub(super) fn python_steps(installer: Installer, source: &Path) -> Result<Vec<Vec<&'static str>>> {
    let has = |name: &str| source.join(name).is_file();
    if installer == Installer::Requirements {
        let listed = |name| has(name).then_some(["-r", name]).into_iter().flatten();
        // pydantic comes with flamepy, so an app that needs nothing else has nothing to install.
        if !has("requirements.txt") && !has("requirements2.txt") && !mentions(source, "inferencesh") {
            return Ok(Vec::new());
        }
        let first = ["inferencesh", "pydantic>=2"]
            .into_iter()
            .chain(listed("requirements.txt"))
            .collect();
        return Ok([first, listed("requirements2.txt").collect()]
            .into_iter()
            .filter(|step: &Vec<_>| !step.is_empty())
            .collect());
    }
    ensure!(
        has("pyproject.toml") || has("setup.py") || has("setup.cfg"),
        "it has no pyproject.toml, setup.py or setup.cfg at its root"
    );
    let settings = source.join("pyproject.toml");
    let text = (!settings.is_symlink())
        .then(|| flame_wire::text::read_text(&settings).ok())
        .flatten();
    let text = text.unwrap_or_default();
    let says = |wanted| text.lines().any(|line| line == wanted);
    // A Runner's generated project has no modules, so there is nothing to build, and often nothing to fetch.
    let has_no_modules = says("py-modules = []") && !text.contains("packages");
    let needs_nothing = says("dependencies = []") && text.matches("dependencies").count() == 1;
    let mut arguments = match (has_no_modules, needs_nothing) {
        (true, true) => Vec::new(),
        (true, false) => vec!["-r", "pyproject.toml"],
        (false, _) => vec!["."],
    };
    if has(RUNNER_REQUIREMENTS) {
        arguments.extend(["-r", RUNNER_REQUIREMENTS]);
    }
    if has(RUNNER_OVERRIDES) && !arguments.is_empty() {
        arguments.extend(["--overrides", RUNNER_OVERRIDES]);
    }
    Ok(if arguments.is_empty() {
        Vec::new()
    } else {
        vec![arguments]
    })
}

/// The files that a step reads its requirements from, if they exist.
pub(super) fn lists_of<'a>(arguments: &[&'a str]) -> Vec<&'a str> {
    let named = arguments
        .windows(2)
        .filter(|pair| pair[0] == "-r")
        .map(|pair| pair[1]);
    named.chain([RUNNER_CONSTRAINTS, RUNNER_OVERRIDES]).collect()
}

/// Whether any Python file in the tree has the word, or cannot be read.
fn mentions(path: &Path, word: &str) -> bool {
    match fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => fs::read_dir(path)
            .into_iter()
            .flatten()
            .flatten()
            .any(|entry| mentions(&entry.path(), word)),
        _ if path.extension().is_none_or(|ending| ending != "py") => false,
        Ok(found) if found.is_file() => flame_wire::text::read_text(path)
            .ok()
            .is_none_or(|text| text.contains(word)),
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_project_is_installed_only_as_far_as_it_needs() {
        let source = tempfile::tempdir().unwrap();
        let steps = |text: &str| {
            fs::write(source.path().join("pyproject.toml"), text).unwrap();
            python_steps(Installer::Python, source.path())
                .unwrap()
                .concat()
                .join(" ")
        };
        assert_eq!(steps("dependencies = []\npy-modules = []\n"), "");
        assert_eq!(
            steps("dependencies = [\"six\"]\npy-modules = []\n"),
            "-r pyproject.toml"
        );
        let in_another_table = "dependencies = [\"six\"]\n[tool.x]\ndependencies = []\npy-modules = []\n";
        assert_eq!(steps(in_another_table), "-r pyproject.toml");
        assert_eq!(steps("dependencies = []\n"), ".");
        fs::write(source.path().join(RUNNER_REQUIREMENTS), "six").unwrap();
        assert_eq!(steps("dependencies = []\n"), ". -r .flame-requirements.txt");
        assert_eq!(
            steps("dependencies = []\npy-modules = []\n"),
            "-r .flame-requirements.txt"
        );
        fs::write(source.path().join(RUNNER_OVERRIDES), "six").unwrap();
        assert_eq!(
            steps(""),
            ". -r .flame-requirements.txt --overrides .flame-overrides.txt"
        );
    }
}
