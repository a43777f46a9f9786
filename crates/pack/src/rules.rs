//! What `.gitignore` and `.flameignore` files say about a path.

use std::path::Path;

use flame_core::{ErrorCode, Result};
use ignore::Match;
use ignore::gitignore::{Gitignore, GitignoreBuilder};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Secrets,
    Gitignore,
    Flameignore,
    VirtualEnvironment,
    BrokenSymlink,
    LoopingSymlink,
}

/// The ignore files of the directories above a path, the outermost first.
#[derive(Default)]
pub(crate) struct Rules {
    git: Vec<Gitignore>,
    flame: Vec<Gitignore>,
}

impl Rules {
    /// The rules that a project takes from the repository around it.
    pub fn above(root: &Path) -> Result<Self> {
        let Some(top) = root
            .ancestors()
            .position(|directory| directory.join(".git").exists())
        else {
            return Ok(Self::default());
        };
        let directories: Vec<_> = root.ancestors().take(top + 1).collect();
        let mut rules = Self::default();
        for pair in directories.windows(2).rev() {
            let child = pair[0];
            let parent = pair[1];
            rules.git.push(read(parent, ".gitignore")?);
            // A project that the repository ignores whole is no part of it, and would be left with no file.
            if is_ignored(&rules.git, child, true) == Some(true) {
                return Ok(Self::default());
            }
        }
        Ok(rules)
    }

    pub fn enter(&mut self, directory: &Path) -> Result<()> {
        self.git.push(read(directory, ".gitignore")?);
        self.flame.push(read(directory, ".flameignore")?);
        Ok(())
    }

    pub fn leave(&mut self) {
        self.git.pop();
        self.flame.pop();
    }

    /// `.flameignore` has the last word, so `!name` in it brings back what the other rules leave out.
    pub fn reason_to_leave_out(&self, path: &Path, is_directory: bool) -> Option<Reason> {
        match is_ignored(&self.flame, path, is_directory) {
            Some(true) => Some(Reason::Flameignore),
            Some(false) => None,
            None if !is_directory && holds_secrets(path) => Some(Reason::Secrets),
            None if is_directory && path.join("pyvenv.cfg").exists() => Some(Reason::VirtualEnvironment),
            None if is_ignored(&self.git, path, is_directory) == Some(true) => Some(Reason::Gitignore),
            None => None,
        }
    }
}

fn holds_secrets(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name == ".env" || name == ".envrc" || name.starts_with(".env.")
}

/// The answer of the innermost file that has one.
fn is_ignored(files: &[Gitignore], path: &Path, is_directory: bool) -> Option<bool> {
    files
        .iter()
        .rev()
        .find_map(|file| match file.matched(path, is_directory) {
            Match::None => None,
            Match::Ignore(_) => Some(true),
            Match::Whitelist(_) => Some(false),
        })
}

fn read(directory: &Path, name: &str) -> Result<Gitignore> {
    let path = directory.join(name);
    if !path.is_file() {
        return Ok(Gitignore::empty());
    }
    let invalid = |why: String| ErrorCode::InvalidConfig.error(format!("{}: {why}", path.display()));
    let text = match flame_wire::text::read_text(&path) {
        Ok(text) => text,
        // git takes any bytes, so a comment in a legacy encoding must not stop the packing.
        Err(error) => String::from_utf8_lossy(&std::fs::read(&path).map_err(|_| error)?).into_owned(),
    };
    let mut builder = GitignoreBuilder::new(directory);
    for (index, line) in text.lines().enumerate() {
        // git passes over a pattern that it cannot read. In our own file, that would hide a mistake.
        if let Err(error) = builder.add_line(None, line)
            && name == ".flameignore"
        {
            return Err(invalid(format!("line {}: {error}", index + 1)));
        }
    }
    builder.build().map_err(|error| invalid(error.to_string()))
}
