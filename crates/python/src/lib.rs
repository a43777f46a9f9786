//! `flamepy._native`: the Rust SDK as Python sees it. `_native.pyi` documents each call.
//!
//! Rust's threads never touch the interpreter. Python threads call in, and wait with the GIL released.

mod cache;
mod client;
mod error;
mod instance;
mod lane;
mod memory;
mod polling;
mod project;
mod runtime;
mod settings;
mod surroundings;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    use flame_config::ClientConfig;
    use pyo3::prelude::*;

    #[pymodule_export]
    use super::cache::Cache;
    #[pymodule_export]
    use super::client::{Client, TaskStream};
    #[pymodule_export]
    use super::error::NativeError;
    #[pymodule_export]
    use super::instance::Instance;
    #[pymodule_export]
    use super::lane::{Inbox, Lane};
    #[pymodule_export]
    use super::memory::{Memory, PrivateMemory};
    #[pymodule_export]
    use super::project::list_project;
    #[pymodule_export]
    use super::settings::Settings;
    #[pymodule_export]
    use super::surroundings::{adopt_process_settings, process_settings, surroundings_tokens};

    #[pymodule_export]
    const MAX_PAYLOAD: usize = flame_sdk::MAX_PAYLOAD;

    #[pymodule_init]
    fn init(_module: &Bound<'_, PyModule>) -> PyResult<()> {
        super::runtime::count_forks();
        Ok(())
    }

    #[pyfunction]
    fn client_config(py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        Ok(pythonize::pythonize(
            py,
            &ClientConfig::load(None).map_err(super::error::raise)?,
        )?)
    }

    #[pyfunction]
    fn local_api_key() -> Option<String> {
        flame_config::api_key::stored(&flame_config::home::home())
    }

    #[pyfunction]
    fn descriptors() -> &'static [u8] {
        flame_wire::COMPATIBLE_DESCRIPTORS
    }
}
