//! What a task on the local cluster takes from its caller's process.

use std::collections::BTreeMap;

use flame_wire::surroundings::{ProcessSettings, Surroundings};
use pyo3::prelude::*;

#[pyfunction]
pub fn process_settings(py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
    Ok(pythonize::pythonize(py, &ProcessSettings::of_this_thread())?)
}

#[pyfunction]
pub fn adopt_process_settings(settings: &Bound<'_, PyAny>) -> PyResult<Vec<String>> {
    Ok(pythonize::depythonize::<ProcessSettings>(settings)?.adopt())
}

#[pyfunction]
pub fn surroundings_tokens() -> BTreeMap<String, String> {
    Surroundings::as_tokens()
}
