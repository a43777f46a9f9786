//! An application's `shim_options`, as the manager checks them and the shims use them.

use flame_core::{ApplicationSpec, ErrorCode, Result, Shim, parse_size};
use serde::{Deserialize, Serialize};

/// Under this name, the executable is a service that runs another program. Its arguments are a
/// [`ShimSettings`] as JSON, and then that program's command.
pub const SHIM_PROGRAM: &str = "flame-shim";

#[derive(Serialize, Deserialize)]
pub struct ShimSettings {
    pub options: ShimOptions,
    /// Its program's memory is the point, so it is never started a second time.
    pub is_lease: bool,
    /// The names of the application's own variables.
    pub variables: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ShimOptions {
    Host,
    Stdio { by_line: bool },
    Http(HttpOptions),
    Wasm { memory: u64 },
}

/// All but the last are paths.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HttpOptions {
    pub path: String,
    pub ready: Option<String>,
    pub enter: Option<String>,
    pub leave: Option<String>,
    pub content_type: String,
}

impl ShimOptions {
    pub fn of(spec: &ApplicationSpec) -> Result<Self> {
        let invalid = |why: String| ErrorCode::InvalidArgument.error(format!("invalid shim_options: {why}"));
        let mut rest = spec.shim_options.clone();
        let mut known = Vec::new();
        let mut take = |name: &'static str| {
            known.push(name);
            rest.remove(name)
        };
        let path = |text: Option<String>| match text {
            Some(path) if !path.starts_with('/') || !path.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Err(invalid(format!(
                    "<{path:.200}> is not a path: start it with /, and percent-encode spaces"
                )))
            }
            valid => Ok(valid),
        };
        let options = match spec.shim {
            Shim::Host => Self::Host,
            Shim::Stdio => match take("mode").map(|mode| mode.to_ascii_lowercase()).as_deref() {
                None | Some("task") => Self::Stdio { by_line: false },
                Some("lines") => Self::Stdio { by_line: true },
                Some(other) => return Err(invalid(format!("mode is task or lines, not <{other:.200}>"))),
            },
            Shim::Http => Self::Http(HttpOptions {
                path: path(take("path"))?.unwrap_or_else(|| "/".into()),
                ready: path(take("ready"))?,
                enter: path(take("enter"))?,
                leave: path(take("leave"))?,
                content_type: take("content_type").unwrap_or_else(|| "application/octet-stream".into()),
            }),
            Shim::Wasm => Self::Wasm {
                memory: take("memory")
                    .map_or(Ok(512 << 20), |size| parse_size(&size))
                    .map_err(|error| invalid(format!("memory: {error}")))?,
            },
        };
        match rest.into_keys().next() {
            None => Ok(options),
            Some(name) => {
                let known = if known.is_empty() {
                    "none".into()
                } else {
                    known.join(", ")
                };
                Err(invalid(format!(
                    "the {:?} shim has no option <{name:.200}>; it takes {known}",
                    spec.shim
                )))
            }
        }
    }
}
