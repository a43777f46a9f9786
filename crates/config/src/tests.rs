use flame_core::{Resources, Result};

use super::*;

fn in_file<T>(bytes: impl AsRef<[u8]>, read: impl Fn(&std::path::Path) -> Result<T>) -> Result<T, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("f.yaml");
    std::fs::write(&path, bytes).unwrap();
    read(&path).map_err(|error| error.message.replace(path.to_str().unwrap(), "f.yaml"))
}

fn cluster(bytes: impl AsRef<[u8]>) -> Result<ClusterConfig, String> {
    in_file(bytes, |path| {
        ClusterConfig::from_document(&Document::read(path)?, "/home".into())
    })
}

const CLUSTER: &str =
    "cluster:\n  name: café\n  resreq: cpu=2,mem=2g\n  policies: [priority, gang]\n  storage: fs://state\n";

#[test]
fn reads_a_cluster_file_however_it_was_saved() {
    let clean = cluster(CLUSTER).unwrap();
    assert_eq!(clean.name, "café");
    assert_eq!(
        clean.settings.default_slot,
        Resources {
            cpu: 2,
            memory: 2 << 30,
            gpu: 0
        }
    );
    assert!(clean.settings.use_priority && !clean.settings.use_fair_share);
    assert_eq!(
        clean.storage,
        StoreLocation::Sqlite("/home/state/flame.db".into())
    );

    let marked = format!("\u{feff}{CLUSTER}");
    let variants: [Vec<u8>; 7] = [
        marked.clone().into(),
        CLUSTER.replace('\n', "\r\n").into(),
        CLUSTER.replace('\n', "\r").into(),
        CLUSTER
            .replace("cluster", "Cluster")
            .replace("priority", "PRIORITY")
            .into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        CLUSTER.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
    ];
    for bytes in variants {
        assert_eq!(cluster(&bytes).as_ref(), Ok(&clean), "{bytes:?}");
    }
}

#[test]
fn a_mistake_names_the_file_line_and_key() {
    for (text, expected) in [
        (
            &b"cluster:\n  name: a\n  policies: [drf, fifo]"[..],
            "f.yaml:3: `cluster.policies`: expected one of priority, drf, gang, got <fifo>",
        ),
        (
            b"cluster:\n  limits:\n    max_executors: lots",
            "f.yaml:3: `cluster.limits.max_executors`: expected a whole number in range, got <lots>",
        ),
        (
            b"cluster:\n  name: a\n  Name: b",
            "f.yaml:3: `cluster.name`: it is already set on line 2",
        ),
        (
            b"cluster: 3",
            "f.yaml:1: `cluster`: expected lines of `key: value`",
        ),
        (
            b"cluster:\n  name: caf\xe9",
            "cannot read f.yaml: line 2 is not UTF-8 (byte 0xE9); save the file as UTF-8",
        ),
    ] {
        assert_eq!(cluster(text).unwrap_err(), expected);
    }
    assert!(
        cluster("cluster:\n  name: [a\n")
            .unwrap_err()
            .starts_with("f.yaml:")
    );
}

#[test]
fn an_unknown_key_warns_with_the_nearest() {
    let warnings = cluster("cluster:\n  name: a\n  endpiont: http://a\n")
        .unwrap()
        .warnings;
    assert_eq!(warnings.len(), 1);
    assert!(
        warnings[0]
            .ends_with("f.yaml:3: unknown key `cluster.endpiont` is ignored; the nearest is `endpoint`")
    );
}

#[test]
fn nesting_and_aliases_are_bounded() {
    assert!(
        cluster(format!("a: {}{}", "[".repeat(100), "]".repeat(100)))
            .unwrap_err()
            .contains("nested more than 64")
    );
    let bomb: String = (1..30)
        .map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1))
        .collect();
    assert!(
        cluster(format!("a0: &a0 x\n{bomb}"))
            .unwrap_err()
            .contains("more than 200000 values")
    );
}

#[test]
fn reads_the_current_context() {
    let text = "current-context: b\ncontexts:\n- name: a\n  cluster: {endpoint: 'http://a'}\n\
                - name: b\n  cluster: {endpoint: 'http://b'}\n";
    let config = in_file(text, ClientConfig::read).unwrap();
    assert_eq!(
        (config.endpoint.as_deref(), config.warnings.len()),
        (Some("http://b"), 0)
    );
    let error = in_file(text.replace("context: b", "context: c"), ClientConfig::read).unwrap_err();
    assert_eq!(
        error,
        "f.yaml:1: `current-context`: context <c> not found among [a, b]"
    );
}

#[test]
fn reads_several_applications_and_keeps_values_as_written() {
    let text = "metadata: {name: a}\nspec:\n  arguments: [1.10, no]\n  environments: {Port: \
                080}\n---\nmetadata: {name: b}\nspec: {shim: WASM}\n---\n";
    let (applications, warnings) = in_file(text, read_applications).unwrap();
    assert_eq!((applications.len(), warnings.len()), (2, 0));
    assert_eq!(applications[0].1.arguments, ["1.10", "no"]);
    assert_eq!(applications[0].1.environments["Port"], "080");
    assert_eq!(applications[1].1.shim, flame_core::Shim::Wasm);
}
