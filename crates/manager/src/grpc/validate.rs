//! Checks on an application's spec that need more than the core may use.

use flame_core::{ApplicationSpec, ErrorCode, Result};
use flame_wire::shims::ShimOptions;
use flame_wire::v1;

/// A spec is kept in memory and sent with every instance's start.
const MAX_SPEC_BYTES: usize = 1 << 20;

pub(crate) async fn application_spec(spec: Option<v1::ApplicationSpec>) -> Result<ApplicationSpec> {
    let invalid = |message: String| ErrorCode::InvalidArgument.error(message);
    let spec = spec.ok_or_else(|| invalid("the application has no spec".into()))?;
    if spec.shim() == v1::Shim::Cri {
        return Err(invalid(
            "Flame runs no containers; use the Host shim with `isolation: sandbox` or `microvm`".into(),
        ));
    }
    let spec = ApplicationSpec::from(spec);
    ShimOptions::of(&spec)?;
    let size = serde_json::to_vec(&spec).map_or(0, |json| json.len());
    if size > MAX_SPEC_BYTES {
        return Err(invalid(format!(
            "the application's spec is {size} bytes, over the limit of {MAX_SPEC_BYTES}"
        )));
    }
    if let Some(directory) = &spec.working_directory {
        flame_core::check_working_directory(directory)?;
    }
    let schema = spec.schema.clone().unwrap_or_default();
    for (name, text) in [
        ("input", schema.input),
        ("output", schema.output),
        ("common data", schema.common_data),
    ] {
        let Some(text) = text else { continue };
        let checked = tokio::task::spawn_blocking(move || compile(&text)).await;
        checked
            .unwrap_or_else(|error| Err(error.to_string()))
            .map_err(|why| invalid(format!("invalid {name} schema: {why}")))?;
    }
    Ok(spec)
}

fn compile(text: &str) -> Result<(), String> {
    const URL: &str = "urn:flame:schema";
    let mut compiler = boon::Compiler::new();
    // A loader with no schemes, so that a `$ref` cannot read the manager's files.
    compiler.use_loader(Box::new(boon::SchemeUrlLoader::new()));
    let json = serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
    compiler
        .add_resource(URL, json)
        .map_err(|error| error.to_string())?;
    compiler
        .compile(URL, &mut boon::Schemas::new())
        .map(drop)
        .map_err(|error| format!("{error:#}"))
}
