//! `FUZZ_TARGET` chooses the parser. Each must refuse its input or uphold what callers rely on.

#![no_main]

use std::io::Write;
use std::path::{Component, Path};
use std::sync::LazyLock;

use bytes::{Bytes, BytesMut};
use flame_cache_client::{ObjectKey, ObjectRef};
use flame_core::{Outcome, Resources, packed};
use flame_wire::frame::{self, TaskResult};
use flame_wire::native::{FromInstance, from_instance};
use flame_worker::packages::{Format, unpack};

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("frames") => frames,
    Ok("keys") => keys,
    Ok("resources") => resources,
    Ok("archives") => archives,
    _ => panic!("set FUZZ_TARGET to frames, keys, resources or archives"),
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| TARGET(data));

fn frames(data: &[u8]) {
    let mut buffer = BytesMut::from(data);
    while let Ok(Some(FromInstance { message })) = frame::decode(&mut buffer) {
        if let Some(from_instance::Message::Results(mut results)) = message {
            while TaskResult::read(&mut results).is_ok() {}
        }
    }
    if let Ok(outcomes) = packed::unpack::<Outcome>(Bytes::copy_from_slice(data)) {
        assert_eq!(packed::unpack(packed::pack(&outcomes).into()), Ok(outcomes));
    }
}

fn keys(data: &[u8]) {
    let key = str::from_utf8(data)
        .ok()
        .and_then(|text| ObjectKey::parse(text).ok());
    for key in key
        .into_iter()
        .chain(flame_cache::read_ticket(data).map(|(key, _)| key))
    {
        let parts: Vec<_> = Path::new(key.as_str()).components().collect();
        assert!(matches!(
            parts[..],
            [Component::Normal(_), Component::Normal(_), Component::Normal(_)]
        ));
    }
    if let Ok(reference) = ObjectRef::decode(data) {
        assert_eq!(ObjectRef::decode(&reference.encode()), Ok(reference));
    }
}

fn resources(data: &[u8]) {
    if let Ok(resources) = String::from_utf8_lossy(data).parse::<Resources>() {
        assert!(
            resources
                .to_string()
                .parse::<Resources>()
                .unwrap()
                .fits_in(resources)
        );
    }
}

/// Each line is an entry, `NAME` or `NAME>LINK`, since random bytes would never get past the checksums.
fn archives(data: &[u8]) {
    // Deep enough that no run of `..` in one name or link reaches beyond the temporary directory.
    const DEPTH: usize = 8;
    let outer = tempfile::tempdir().unwrap();
    let mut tar = tar::Builder::new(flate2::write::GzEncoder::new(
        Vec::new(),
        flate2::Compression::none(),
    ));
    for line in data.split(|byte| *byte == b'\n').take(3) {
        let mut header = tar::Header::new_gnu();
        let mut fields = line.splitn(2, |byte| *byte == b'>').map(|field| {
            let relative = &field[field.iter().take_while(|byte| **byte == b'/').count()..];
            &relative[..relative.len().min(DEPTH)]
        });
        let name = fields.next().unwrap_or_default();
        let link = fields.next();
        header.as_old_mut().name[..name.len()].copy_from_slice(name);
        if let Some(link) = link {
            header.set_entry_type(if line.len() % 2 == 0 {
                tar::EntryType::Symlink
            } else {
                tar::EntryType::Link
            });
            header.as_old_mut().linkname[..link.len()].copy_from_slice(link);
        }
        header.set_mode(0o755);
        header.set_size(0);
        header.set_cksum();
        tar.append(&header, std::io::empty()).unwrap();
    }
    let mut archive = tempfile::NamedTempFile::new().unwrap();
    archive
        .write_all(&tar.into_inner().unwrap().finish().unwrap())
        .unwrap();

    let into = outer.path().join("d/".repeat(DEPTH + 2));
    let _ = unpack(archive.path(), Format::TarGz, &into);
    for directory in into.ancestors().skip(1).take(DEPTH + 2) {
        assert_eq!(std::fs::read_dir(directory).unwrap().count(), 1);
    }
}
