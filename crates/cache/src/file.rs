//! One value in one file: written aside, checked when read, and never changed once it has its name.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_ipc::writer::FileWriter;
use bytes::Bytes;
use flame_cache_client::LARGE_VALUE;
use flame_config::home::file_error;
use flame_core::{ErrorCode, Result};
use flame_wire::native::FileLocation;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

use crate::layout::{self, FORMAT, STAMP_KEY, Stamp, VALUE_OFFSET};
use crate::quota::{Quota, Reservation};
use crate::tables::{self, Table};

/// A base value or a patch, ready to serve.
#[derive(Debug)]
pub struct Part {
    pub version: u64,
    pub is_patch: bool,
    /// The data is then the whole file.
    pub is_table: bool,
    /// Mapped if it is large, else a copy.
    pub data: Bytes,
    pub location: FileLocation,
    pub label: Option<String>,
}

/// A value on its way in. Dropping it removes the file.
pub struct Draft {
    file: tempfile::NamedTempFile,
    size: u64,
    checksum: crc32fast::Hasher,
    reservation: Reservation,
    table: Option<Table>,
    pub label: Option<String>,
}

impl Draft {
    pub fn new(file: tempfile::NamedTempFile, quota: &Arc<Quota>) -> Self {
        Self {
            file,
            size: 0,
            checksum: crc32fast::Hasher::new(),
            reservation: Reservation::new(quota),
            table: None,
            label: None,
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Refuses now a value that would be refused later. Taking its blocks in one go also speeds up writing
    /// it.
    pub fn expect(&mut self, size: u64) -> Result<()> {
        self.reserve(size)?;
        let length = (size >= LARGE_VALUE as u64)
            .then(|| i64::try_from(VALUE_OFFSET + size).ok())
            .flatten();
        match length.map(|length| {
            fallocate(
                self.file.as_file(),
                FallocateFlags::FALLOC_FL_KEEP_SIZE,
                0,
                length,
            )
        }) {
            Some(Err(full @ (Errno::ENOSPC | Errno::EDQUOT))) => {
                Err(file_error("write", self.file.path())(full.into()))
            }
            // Not every file system can do this, and none has to.
            Some(Ok(()) | Err(_)) | None => Ok(()),
        }
    }

    fn reserve(&mut self, size: u64) -> Result<()> {
        self.reservation.grow_to(size.saturating_add(2 * VALUE_OFFSET))
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.reserve(self.size + bytes.len() as u64)?;
        self.file
            .as_file()
            .write_all_at(bytes, VALUE_OFFSET + self.size)
            .map_err(file_error("write", self.file.path()))?;
        self.checksum.update(bytes);
        self.size += bytes.len() as u64;
        Ok(())
    }

    /// Where a client on this host may write the value itself.
    pub fn location(&self) -> FileLocation {
        FileLocation {
            path: self.file.path().display().to_string(),
            offset: VALUE_OFFSET,
            ..Default::default()
        }
    }

    pub fn written_by_client(&mut self, size: u64, crc32: u32) -> Result<()> {
        if self.file.as_file().metadata().map_or(0, |file| file.len()) != VALUE_OFFSET + size {
            return Err(ErrorCode::InvalidArgument.error("the file does not hold the size announced"));
        }
        self.size = size;
        self.checksum = crc32fast::Hasher::new_with_initial(crc32);
        Ok(())
    }

    /// It is written when it is published, since its schema carries its version.
    pub fn set_table(&mut self, (schema, batches): Table) -> Result<()> {
        self.table = Some((
            schema.clone(),
            tables::with_shared_dictionaries(&schema, batches)?,
        ));
        Ok(())
    }

    /// Reads the value as an Arrow IPC stream.
    pub fn into_table(self) -> Result<Table> {
        let contents = contents(self.file.as_file()).map_err(file_error("read", self.file.path()))?;
        tables::read_stream(contents.get(VALUE_OFFSET as usize..).unwrap_or_default())
    }

    pub fn is_table(&self) -> bool {
        self.table.is_some()
    }

    /// Completes the file and gives it its name in one step. With `sync`, it is on disk before it has the
    /// name.
    pub fn publish(mut self, path: &Path, version: u64, is_patch: bool, sync: bool) -> Result<Part> {
        let stamp = self.seal(version).map_err(file_error("write", path))?;
        let length = self
            .file
            .as_file()
            .metadata()
            .map_err(file_error("write", path))?
            .len();
        self.reservation.grow_to(length)?;
        let replaced = fs::metadata(path).map_or(0, |old| old.len());
        let publish = || {
            if sync {
                self.file.as_file().sync_data()?;
            }
            match self.file.persist(path) {
                Err(failed) if failed.error.kind() == io::ErrorKind::NotFound => {
                    fs::create_dir_all(path.parent().unwrap_or(path))?;
                    Ok(failed.file.persist(path)?)
                }
                other => io::Result::Ok(other?),
            }
        };
        let file = publish().map_err(file_error("write", path))?;
        self.reservation.keep(length, replaced);
        let contents = contents(&file).map_err(file_error("read", path))?;
        part(&file, path, contents, stamp, is_patch).map_err(file_error("read", path))
    }

    fn seal(&mut self, version: u64) -> io::Result<Stamp> {
        let file = self.file.as_file();
        let Some((schema, batches)) = self.table.take() else {
            let crc32 = self.checksum.clone().finalize();
            let stamp = Stamp {
                format: FORMAT,
                version,
                table: false,
                offset: VALUE_OFFSET,
                size: self.size,
                crc32,
                label: self.label.take(),
            };
            let (head, tail) = layout::wrap(&stamp);
            file.write_all_at(&head, 0)?;
            return file.write_all_at(&tail, VALUE_OFFSET + self.size).map(|()| stamp);
        };
        let summing = Summing {
            inner: BufWriter::new(file),
            size: 0,
            checksum: crc32fast::Hasher::new(),
        };
        let mut writer = FileWriter::try_new(summing, &tables::with_version(&schema, version))
            .map_err(io::Error::other)?;
        for batch in batches {
            writer.write(&batch).map_err(io::Error::other)?;
        }
        let Summing { size, checksum, .. } = writer.get_ref();
        let stamp = Stamp {
            format: FORMAT,
            version,
            table: true,
            offset: 0,
            size: *size,
            crc32: checksum.clone().finalize(),
            label: None,
        };
        writer.write_metadata(STAMP_KEY, stamp.json());
        writer
            .into_inner()
            .map_err(io::Error::other)?
            .flush()
            .map(|()| stamp)
    }
}

struct Summing<W> {
    inner: W,
    size: u64,
    checksum: crc32fast::Hasher,
}

impl<W: Write> Write for Summing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.inner.write(bytes)?;
        self.checksum.update(&bytes[..count]);
        self.size += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

pub enum Found {
    Nothing,
    Ours(Part),
    /// Written by a client or another server, with this version inside.
    Foreign(u64, Table),
    Damaged(String),
}

pub fn read(path: &Path, is_patch: bool) -> Result<Found> {
    let file = match File::open(path) {
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
            ) =>
        {
            return Ok(Found::Nothing);
        }
        opened => opened.map_err(file_error("read", path))?,
    };
    let contents = contents(&file).map_err(file_error("read", path))?;
    let stamp = match layout::stamp_of(&contents) {
        Ok(Some(stamp)) => stamp,
        Ok(None) => {
            return Ok(
                tables::read_file(&contents).map_or_else(|error| Found::Damaged(error.message), foreign)
            );
        }
        Err(why) => return Ok(Found::Damaged(why)),
    };
    if stamp.format > FORMAT {
        let path = path.display();
        let format = stamp.format;
        return Err(ErrorCode::InvalidState.error(format!(
            "{path} has format {format}, and this Flame reads up to {FORMAT}; upgrade Flame"
        )));
    }
    let covered = contents.get(stamp.offset as usize..stamp.offset.saturating_add(stamp.size) as usize);
    if covered.is_none_or(|bytes| crc32fast::hash(bytes) != stamp.crc32) {
        return Ok(Found::Damaged("its checksum does not match".into()));
    }
    part(&file, path, contents, stamp, is_patch)
        .map(Found::Ours)
        .map_err(file_error("read", path))
}

/// The version and size from the footer alone; for another program's file, 0 and the file's size.
pub fn peek(path: &Path) -> Option<(u64, u64)> {
    let contents = contents(&File::open(path).ok()?).ok()?;
    Some(
        layout::stamp_of(&contents)
            .ok()?
            .map_or((0, contents.len() as u64), |stamp| (stamp.version, stamp.size)),
    )
}

pub fn patch_directory(base: &Path) -> PathBuf {
    base.with_extension("deltas")
}

fn foreign((schema, batches): Table) -> Found {
    let column = batches
        .first()
        .and_then(|batch| batch.columns().first()?.as_primitive_opt::<UInt64Type>());
    let in_row = column
        .and_then(|versions| versions.values().first().copied())
        .unwrap_or(0);
    Found::Foreign(
        if tables::is_table(&schema) {
            tables::version_of(&schema)
        } else {
            in_row
        },
        (schema, batches),
    )
}

fn contents(file: &File) -> io::Result<Bytes> {
    let length = file.metadata()?.len() as usize;
    if length < LARGE_VALUE {
        let mut bytes = vec![0; length];
        return file.read_exact_at(&mut bytes, 0).map(|()| bytes.into());
    }
    // SAFETY: a published file is replaced, never changed, and the directory belongs to the cache's user.
    unsafe { memmap2::Mmap::map(file) }.map(Bytes::from_owner)
}

fn part(file: &File, path: &Path, contents: Bytes, stamp: Stamp, is_patch: bool) -> io::Result<Part> {
    let found = file.metadata()?;
    let modified_nanos = found.mtime() * 1_000_000_000 + found.mtime_nsec();
    let location = FileLocation {
        path: path.display().to_string(),
        offset: stamp.offset,
        inode: found.ino(),
        modified_nanos,
    };
    let value = if stamp.table {
        contents
    } else {
        contents.slice(stamp.offset as usize..(stamp.offset + stamp.size) as usize)
    };
    // A copy of a small value lets the bytes around it go.
    let data = if value.len() < LARGE_VALUE {
        Bytes::copy_from_slice(&value)
    } else {
        value
    };
    Ok(Part {
        version: stamp.version,
        is_patch,
        is_table: stamp.table,
        data,
        location,
        label: stamp.label,
    })
}
