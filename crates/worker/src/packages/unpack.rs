//! Unpacking an archive into a directory, and nowhere else.

use std::fs::File;
use std::io::BufReader;
use std::path::{Component, Path};

use anyhow::{Context, Result, ensure};
use flate2::bufread::MultiGzDecoder;

const MAX_BYTES: u64 = 32 << 30;
const MAX_ENTRIES: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    TarGz,
    Zip,
}

impl Format {
    pub fn of(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        let known = [
            (".tar.gz", Self::TarGz),
            (".tgz", Self::TarGz),
            (".zip", Self::Zip),
        ];
        known
            .into_iter()
            .find(|(ending, _)| name.ends_with(ending))
            .map(|(_, format)| format)
    }
}

pub fn unpack(archive: &Path, format: Format, into: &Path) -> Result<()> {
    let file = BufReader::new(File::open(archive)?);
    std::fs::create_dir_all(into)?;
    let within_limits = |entries: usize, bytes: u128| {
        ensure!(
            entries <= MAX_ENTRIES && bytes <= MAX_BYTES.into(),
            "it unpacks to more than 32 GiB or a million entries"
        );
        Ok(())
    };
    match format {
        Format::Zip => {
            let mut zip = zip::ZipArchive::new(file).context("it is not a zip archive")?;
            let sizes = (0..zip.len()).map(|index| Ok(u128::from(zip.by_index_raw(index)?.size())));
            let bytes = sizes.sum::<Result<u128>>()?;
            within_limits(zip.len(), bytes)?;
            zip.extract(into).context("cannot unpack it")
        }
        Format::TarGz => {
            let mut tar = tar::Archive::new(MultiGzDecoder::new(file));
            let mut bytes = 0;
            // Reproducible archives date from 1970, which Python's build tools refuse.
            tar.set_preserve_mtime(false);
            for (index, entry) in tar.entries()?.enumerate() {
                let mut entry = entry.context("it is not a whole tar.gz archive")?;
                bytes += u128::from(entry.size());
                within_limits(index + 1, bytes)?;
                let path = entry.path()?.into_owned();
                let is_plain = path
                    .components()
                    .all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
                // `unpack_in` also refuses to write through a symlink that leads outside.
                let unpacked = is_plain
                    && entry
                        .unpack_in(into)
                        .with_context(|| format!("cannot unpack {}", path.display()))?;
                ensure!(
                    unpacked,
                    "its entry {} would leave the package's directory",
                    path.display()
                );
            }
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    /// Each entry is a file, or a symlink if it has a target. Names are written raw, as a hostile packer
    /// would.
    fn tar_gz(entries: &[(String, Option<String>)]) -> Vec<u8> {
        let mut tar = tar::Builder::new(flate2::write::GzEncoder::new(
            Vec::new(),
            flate2::Compression::fast(),
        ));
        for (name, target) in entries {
            let mut header = tar::Header::new_gnu();
            header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
            header.set_mode(0o644);
            header.set_size(0);
            if let Some(target) = target {
                header.set_entry_type(tar::EntryType::Symlink);
                header.set_link_name_literal(target).unwrap();
            }
            header.set_cksum();
            tar.append(&header, std::io::empty()).unwrap();
        }
        tar.into_inner().unwrap().finish().unwrap()
    }

    fn zip(entries: &[(String, Option<String>)]) -> Vec<u8> {
        let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
        let options = zip::write::SimpleFileOptions::default();
        for (name, target) in entries {
            // A repeated name is refused by the writer, which only makes this archive shorter.
            let _ = match target {
                Some(target) => zip.add_symlink(name, target, options),
                None => zip
                    .start_file(name, options)
                    .and_then(|()| Ok(zip.write_all(b"x")?)),
            };
        }
        zip.finish().unwrap().into_inner()
    }

    #[test]
    fn no_archive_writes_outside_its_directory() {
        let mut random = fastrand::Rng::with_seed(5);
        let mut unpacked = 0;
        let mut refused = 0;
        for round in 0..400 {
            let outer = tempfile::tempdir().unwrap();
            let absolute = outer.path().join("out").display().to_string();
            let names = [
                "a",
                "a/b",
                "b",
                "../out",
                "a/../../out",
                "a/out",
                absolute.as_str(),
            ];
            let targets = [
                "..",
                "../out",
                ".",
                "b",
                outer.path().to_str().unwrap(),
                absolute.as_str(),
            ];
            let mut entry = || {
                (
                    random.choice(names).unwrap().into(),
                    random.bool().then(|| random.choice(targets).unwrap().into()),
                )
            };
            let entries = [entry(), entry()];
            let (format, bytes) = if round % 2 == 0 {
                (Format::TarGz, tar_gz(&entries))
            } else {
                (Format::Zip, zip(&entries))
            };
            std::fs::write(outer.path().join("archive"), bytes).unwrap();
            match unpack(&outer.path().join("archive"), format, &outer.path().join("in")) {
                Ok(()) => unpacked += 1,
                Err(_) => refused += 1,
            }
            assert_eq!(
                std::fs::read_dir(outer.path()).unwrap().count(),
                2,
                "{format:?} {entries:?}"
            );
        }
        assert!(unpacked > 10 && refused > 10);
    }
}
