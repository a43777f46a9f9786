//! The files of the project that a Runner packs.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use flame_pack::{InnerSymlinks, Kind};
use pyo3::prelude::*;

type Entries = Vec<(OsString, &'static str)>;

#[pyfunction]
pub fn list_project(root: PathBuf, is_excluded: &Bound<'_, PyAny>) -> PyResult<(Entries, Option<String>)> {
    let mut raised = None;
    let mut ask = |path: &Path| {
        // After an exception, such as Ctrl-C's, everything is excluded, so that the walk ends soon.
        if raised.is_some() {
            return true;
        }
        is_excluded
            .call1((path.as_os_str(),))
            .and_then(|answer| answer.is_truthy())
            .unwrap_or_else(|error| {
                raised = Some(error);
                true
            })
    };
    let listing = flame_pack::list(&root, InnerSymlinks::Kept, &mut ask);
    if let Some(error) = raised {
        return Err(error);
    }
    let listing = listing.map_err(crate::error::raise)?;
    let note = listing.note();
    let entries = listing
        .entries
        .into_iter()
        .map(|(path, kind)| (path.into_os_string(), name_of(kind)));
    Ok((entries.collect(), note))
}

fn name_of(kind: Kind) -> &'static str {
    match kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "link",
    }
}
