//! Which of a project's files go to the workers. Runners and lease apps both ask here.

mod rules;

use std::fs;
use std::path::{Component, Path, PathBuf};

use flame_config::home::file_error;
use flame_core::{ErrorCode, Result};

pub use crate::rules::Reason;
use crate::rules::Rules;

/// As many as a worker unpacks.
const MAX_ENTRIES: usize = 1_000_000;
const MAX_DEPTH: usize = 64;
const NAMES_SHOWN: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file, or a symlink that is packed as the file it points to.
    File,
    Directory,
    /// A relative symlink that stays inside the project, and so works wherever that is unpacked.
    Symlink,
}

/// What becomes of a symlink that stays inside the project. Any other symlink is followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InnerSymlinks {
    Kept,
    Followed,
}

/// Paths are relative to the project's root, in order, with a directory before what it holds.
#[derive(Debug, Default)]
pub struct Listing {
    pub entries: Vec<(PathBuf, Kind)>,
    pub left_out: Vec<(PathBuf, Reason)>,
}

/// `is_excluded` is asked about each relative path. What it excludes is left out without a word.
pub fn list(
    root: &Path,
    symlinks: InnerSymlinks,
    is_excluded: &mut dyn FnMut(&Path) -> bool,
) -> Result<Listing> {
    let root = root.canonicalize().map_err(file_error("read", root))?;
    let mut walk = Walk {
        rules: Rules::above(&root)?,
        open_directories: Vec::new(),
        listing: Listing::default(),
        root: root.clone(),
        symlinks,
        is_excluded,
    };
    walk.directory(Path::new(""), root)?;
    Ok(walk.listing)
}

struct Walk<'a> {
    root: PathBuf,
    symlinks: InnerSymlinks,
    is_excluded: &'a mut dyn FnMut(&Path) -> bool,
    rules: Rules,
    /// The real paths of the directories that the walk is inside.
    open_directories: Vec<PathBuf>,
    listing: Listing,
}

impl Walk<'_> {
    fn directory(&mut self, relative: &Path, real: PathBuf) -> Result<()> {
        let path = self.root.join(relative);
        if self.open_directories.len() > MAX_DEPTH {
            let message = format!("{} is nested over {MAX_DEPTH} deep", path.display());
            return Err(ErrorCode::TooLarge.error(message));
        }
        let mut names = Vec::new();
        for entry in fs::read_dir(&path).map_err(file_error("read", &path))? {
            names.push(entry.map_err(file_error("read", &path))?.file_name());
        }
        names.sort();
        self.rules.enter(&path)?;
        self.open_directories.push(real.clone());
        for name in names {
            self.entry(relative.join(&name), real.join(&name))?;
        }
        self.open_directories.pop();
        self.rules.leave();
        Ok(())
    }

    /// `unresolved` is the entry's name in the real path of its directory.
    fn entry(&mut self, relative: PathBuf, unresolved: PathBuf) -> Result<()> {
        if (self.is_excluded)(&relative) {
            return Ok(());
        }
        let path = self.root.join(&relative);
        let target = fs::metadata(&path).ok();
        let is_directory = target.as_ref().is_some_and(fs::Metadata::is_dir);
        if let Some(reason) = self.rules.reason_to_leave_out(&path, is_directory) {
            return self.leave_out(relative, reason);
        }
        let mut real = unresolved;
        if let Ok(text) = fs::read_link(&path) {
            let Ok(resolved) = path.canonicalize() else {
                return self.leave_out(relative, Reason::BrokenSymlink);
            };
            let is_inner = real == path && stays_inside(&relative, &text) && resolved.starts_with(&self.root);
            if is_inner && self.symlinks == InnerSymlinks::Kept {
                return self.add(relative, Kind::Symlink);
            }
            if self
                .open_directories
                .iter()
                .any(|open| open.starts_with(&resolved))
            {
                return self.leave_out(relative, Reason::LoopingSymlink);
            }
            real = resolved;
        }
        if is_directory {
            self.add(relative.clone(), Kind::Directory)?;
            self.directory(&relative, real)
        } else if target.is_some_and(|target| target.is_file()) {
            self.add(relative, Kind::File)
        } else {
            // A socket or a device, or a file that was deleted a moment ago.
            Ok(())
        }
    }

    fn add(&mut self, relative: PathBuf, kind: Kind) -> Result<()> {
        if self.listing.entries.len() == MAX_ENTRIES {
            let root = self.root.display();
            let message = format!("{root} holds over a million files; list some in .flameignore");
            return Err(ErrorCode::TooLarge.error(message));
        }
        self.listing.entries.push((relative, kind));
        Ok(())
    }

    fn leave_out(&mut self, relative: PathBuf, reason: Reason) -> Result<()> {
        self.listing.left_out.push((relative, reason));
        Ok(())
    }
}

/// Whether a symlink at `relative` with this text never climbs above the root.
fn stays_inside(relative: &Path, text: &Path) -> bool {
    let mut depth = relative.components().count() - 1;
    for component in text.components() {
        match component {
            Component::Normal(_) => depth += 1,
            Component::CurDir => {}
            Component::ParentDir if depth > 0 => depth -= 1,
            Component::ParentDir | Component::RootDir | Component::Prefix(_) => return false,
        }
    }
    true
}

impl Reason {
    fn in_words(self) -> &'static str {
        match self {
            Self::Secrets => "may hold secrets",
            Self::Gitignore => ".gitignore",
            Self::Flameignore => ".flameignore",
            Self::VirtualEnvironment => "a virtual environment",
            Self::BrokenSymlink => "a broken link",
            Self::LoopingSymlink => "a link to a directory that holds it",
        }
    }
}

impl Listing {
    /// One line for the person who is packing, unless nothing was left out.
    pub fn note(&self) -> Option<String> {
        let mut left_out: Vec<_> = self.left_out.iter().collect();
        left_out.sort_by_key(|(_, reason)| *reason);
        let mut groups = Vec::new();
        for group in left_out.chunk_by(|one, other| one.1 == other.1) {
            let shown = group.iter().take(NAMES_SHOWN);
            let names: Vec<_> = shown
                .map(|(path, _)| path.to_string_lossy().replace(char::is_control, "?"))
                .collect();
            let more = match group.len() - names.len() {
                0 => String::new(),
                count => format!(" and {count} more"),
            };
            groups.push(format!("{}{more} ({})", names.join(", "), group[0].1.in_words()));
        }
        if groups.is_empty() {
            return None;
        }
        let groups = groups.join("; ");
        Some(format!(
            "left out of the package: {groups}. A line `!NAME` in .flameignore brings one back"
        ))
    }
}

#[cfg(test)]
mod tests;
