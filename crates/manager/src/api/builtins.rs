//! The applications that every cluster has. Programs read these specs back and copy them.

use flame_core::{ApplicationSchema, ApplicationSpec};
use serde_json::json;

const DRAFT: &str = "http://json-schema.org/draft-07/schema#";

pub(crate) fn all() -> [(&'static str, ApplicationSpec); 3] {
    let flmping = ApplicationSpec {
        command: Some("${FLAME_HOME}/bin/flmping-service".into()),
        url: Some("file://${FLAME_HOME}/bin/flmping-service".into()),
        ..Default::default()
    };
    let script = json!({
        "$schema": DRAFT,
        "type": "object",
        "properties": {
            "language": {"type": "string", "description": "shell or python"},
            "runtime": {"type": ["string", "null"], "description": "a shell's name, or a Python version"},
            "code": {"type": "string"},
            "input": {
                "type": ["array", "null"],
                "items": {"type": "integer"},
                "description": "bytes for stdin",
            },
        },
        "required": ["language", "code"],
    });
    let flmexec = ApplicationSpec {
        description: Some("Runs a shell or Python script and returns what it prints.".into()),
        command: Some("${FLAME_HOME}/bin/flmexec-service".into()),
        schema: Some(ApplicationSchema {
            input: Some(script.to_string()),
            output: Some(json!({"$schema": DRAFT, "type": "string"}).to_string()),
            common_data: None,
        }),
        ..Default::default()
    };
    let arguments = [
        "run",
        "--python",
        "python${FLAME_PYTHON_VERSION}",
        "python",
        "-m",
        "flamepy.runner.runpy",
    ];
    let flmrun = ApplicationSpec {
        description: Some("Runs the functions and objects of a Python Runner.".into()),
        command: Some("${FLAME_HOME}/bin/uv".into()),
        arguments: arguments.map(String::from).into(),
        installer: Some("python".into()),
        ..Default::default()
    };
    [("flmexec", flmexec), ("flmping", flmping), ("flmrun", flmrun)]
}
