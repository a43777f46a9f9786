//! A client's configuration and credential, as they were at one moment.

use std::path::PathBuf;

use flame_config::ClientConfig;
use flame_sdk::ConnectOptions;
use flame_wire::security::Credentials;
use pyo3::prelude::*;

/// It is plain data, so a forked child connects with it too, whatever the environment has become.
#[pyclass(frozen, module = "flamepy._native")]
pub struct Settings {
    config: ClientConfig,
    api_key: Option<String>,
}

impl Settings {
    pub fn connect_options(&self) -> ConnectOptions {
        let mut options = ConnectOptions::default();
        options.api_key = self.api_key.clone();
        options.loaded_config = Some(self.config.clone());
        options
    }

    pub fn cache_credentials(&self, local_ca_file: impl FnOnce() -> Option<PathBuf>) -> Credentials {
        let mut credentials = self.config.credentials();
        credentials.key = self.api_key.clone();
        credentials.tls.ca_file = credentials.tls.ca_file.or_else(local_ca_file);
        self.config.for_cache(credentials)
    }
}

#[pymethods]
impl Settings {
    #[new]
    fn new(api_key: Option<String>) -> PyResult<Self> {
        let config = ClientConfig::load(None).map_err(crate::error::raise)?;
        Ok(Self {
            config,
            api_key: api_key.or_else(flame_config::api_key::from_environment),
        })
    }

    #[getter]
    fn cache_endpoint(&self) -> Option<&str> {
        self.config.cache_endpoint.as_deref()
    }
}
