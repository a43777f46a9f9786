//! Lists the dashboard's files, so that they are compiled in.

use std::path::Path;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = Path::new(&std::env::var("CARGO_MANIFEST_DIR")?).join("dashboard");
    println!("cargo::rerun-if-changed=dashboard");
    let types = [
        ("html", "text/html"),
        ("js", "text/javascript"),
        ("css", "text/css"),
        ("svg", "image/svg+xml"),
    ];
    let mut rows = Vec::new();
    for entry in std::fs::read_dir(directory)? {
        let (path, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        if let Some((_, kind)) = types
            .iter()
            .find(|(ending, _)| path.extension().is_some_and(|own| own == *ending))
        {
            rows.push(format!(
                "({name:?}, \"{kind}; charset=utf-8\", include_str!({path:?})),"
            ));
        }
    }
    rows.sort();
    Ok(std::fs::write(
        Path::new(&std::env::var("OUT_DIR")?).join("files.rs"),
        format!("&[{}]", rows.concat()),
    )?)
}
