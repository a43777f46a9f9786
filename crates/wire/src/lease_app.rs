//! How a deployed app is kept as ordinary applications, which `flame app deploy` writes and the gateway
//! reads.
//!
//! Each version is an application of its own, `APP.VERSION`, that never changes. `APP` itself runs
//! nothing, and only names the current version. `APP` is the name, or `namespace.name`.

use flame_core::ApplicationSpec;

/// Labels are `KEY=value`. These three are on both kinds.
pub const NAME: &str = "flame.name";
pub const NAMESPACE: &str = "flame.namespace";
pub const VERSION: &str = "flame.version";
/// On a version: one for each function, and what an instance reserves.
pub const FUNCTION: &str = "flame.function";
pub const RESOURCES: &str = "flame.resources";
/// The keyword of a version's input schema that describes its functions.
pub const FUNCTIONS_KEYWORD: &str = "x-functions";

pub fn label(key: &str, value: impl std::fmt::Display) -> String {
    format!("{key}={value}")
}

pub fn labels<'a>(spec: &'a ApplicationSpec, key: &'a str) -> impl Iterator<Item = &'a str> {
    spec.labels
        .iter()
        .filter_map(move |label| label.strip_prefix(key)?.strip_prefix('='))
}

pub fn application_name(namespace: Option<&str>, name: &str) -> String {
    namespace.map_or_else(|| name.into(), |namespace| format!("{namespace}.{name}"))
}

pub fn version_name(application: &str, version: &str) -> String {
    format!("{application}.{version}")
}

/// Whether it only names a current version.
pub fn is_pointer(spec: &ApplicationSpec) -> bool {
    spec.command.is_none() && labels(spec, VERSION).next().is_some()
}
