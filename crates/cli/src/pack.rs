//! Packing files into a tar.gz that is the same whenever their contents are.

use std::fs::{self, File};
use std::io::{BufWriter, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use flame_core::format_size;
use flame_pack::{InnerSymlinks, Kind};
use sha2::{Digest, Sha256};

const MAX_BYTES: u64 = 4 << 30;
const MAX_DEPTH: usize = 64;
/// Made by tools, never part of a program.
const LEFT_OUT: [&str; 7] = [
    ".git",
    ".venv",
    "__pycache__",
    ".pytest_cache",
    ".mypy_cache",
    ".ruff_cache",
    ".DS_Store",
];

/// A file to pack, by its name in the archive.
pub struct Entry {
    pub name: PathBuf,
    pub source: PathBuf,
    pub mode: u32,
    size: u64,
}

pub struct Archive {
    pub file: tempfile::NamedTempFile,
    pub sha256: String,
}

impl Entry {
    pub fn new(name: PathBuf, source: PathBuf) -> Result<Self> {
        let found = fs::metadata(&source).with_context(|| format!("cannot read {}", source.display()))?;
        Ok(Self {
            name,
            source,
            mode: found.permissions().mode() & 0o777,
            size: found.len(),
        })
    }
}

fn is_made_by_a_tool(path: &Path) -> bool {
    LEFT_OUT.iter().any(|name| path.ends_with(name))
}

/// A lease app's files, sorted. Apps share code through symlinks to their siblings, so every symlink is
/// followed.
pub fn project_entries(root: &Path) -> Result<Vec<Entry>> {
    let listing = flame_pack::list(root, InnerSymlinks::Followed, &mut is_made_by_a_tool)?;
    if let Some(note) = listing.note() {
        eprintln!("flame: {note}");
    }
    let files = listing
        .entries
        .into_iter()
        .filter(|(_, kind)| *kind == Kind::File);
    files
        .map(|(name, _)| Entry::new(name.clone(), root.join(name)))
        .collect()
}

/// All the files of a built application, sorted. A symlink may only point to a file inside the directory.
pub fn entries(root: &Path) -> Result<Vec<Entry>> {
    let root = root
        .canonicalize()
        .with_context(|| format!("cannot read {}", root.display()))?;
    let mut found = Vec::new();
    let mut directories = vec![PathBuf::new()];
    while let Some(directory) = directories.pop() {
        ensure!(
            directory.components().count() <= MAX_DEPTH,
            "{} is nested over {MAX_DEPTH} deep; is a link looping?",
            directory.display()
        );
        for entry in fs::read_dir(root.join(&directory))
            .with_context(|| format!("cannot read {}", root.join(&directory).display()))?
        {
            let entry = entry?;
            let name = directory.join(entry.file_name());
            if is_made_by_a_tool(&name) {
                continue;
            }
            let target = entry.path().canonicalize().with_context(|| {
                format!(
                    "cannot read {}, which may be a broken link",
                    entry.path().display()
                )
            })?;
            if entry.file_type()?.is_symlink() && (target.is_dir() || !target.starts_with(&root)) {
                bail!(
                    "{} is a link to a directory or to outside the package; copy what it points to in its \
                     place",
                    name.display()
                );
            } else if target.is_dir() {
                directories.push(name);
            } else if target.is_file() {
                found.push(Entry::new(name, target)?);
            }
        }
    }
    found.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(found)
}

pub fn pack(entries: &[Entry]) -> Result<Archive> {
    let total: u64 = entries.iter().map(|entry| entry.size).sum();
    if total > MAX_BYTES {
        let mut largest: Vec<_> = entries.iter().collect();
        largest.sort_by_key(|entry| std::cmp::Reverse(entry.size));
        let names: Vec<_> = largest
            .iter()
            .take(5)
            .map(|it| format!("{} ({})", it.name.display(), format_size(it.size)))
            .collect();
        bail!(
            "the package would hold {}, over the limit of 4Gi; its largest files are {}",
            format_size(total),
            names.join(", ")
        );
    }
    let file = tempfile::NamedTempFile::new()?;
    let mut tar = tar::Builder::new(flate2::write::GzEncoder::new(
        BufWriter::new(file.as_file()),
        flate2::Compression::fast(),
    ));
    for entry in entries {
        let mut header = tar::Header::new_gnu();
        header.set_size(entry.size);
        header.set_mode(entry.mode);
        header.set_uid(0);
        header.set_gid(0);
        let contents =
            File::open(&entry.source).with_context(|| format!("cannot read {}", entry.source.display()))?;
        tar.append_data(&mut header, &entry.name, contents.take(entry.size))?;
    }
    tar.into_inner()?
        .finish()?
        .into_inner()
        .map_err(std::io::IntoInnerError::into_error)?;

    let mut packed = file.reopen()?;
    let mut hasher = Sha256::new();
    let mut chunk = vec![0; 1 << 16];
    while let count @ 1.. = packed.read(&mut chunk)? {
        hasher.update(&chunk[..count]);
    }
    Ok(Archive {
        file,
        sha256: hex::encode(hasher.finalize()),
    })
}
