//! Large values from the cache, which Python reads where they lie.

use std::fs::File;
use std::io::{self, Write};
use std::sync::OnceLock;

use flame_sdk::Bytes;
use flame_wire::native::FileLocation;
use memmap2::{MmapOptions, MmapRaw};
use nix::sys::memfd::{MFdFlags, memfd_create};
use pyo3::prelude::*;

/// Below this, each writable view is a plain copy, which takes no descriptor.
const WORTH_A_MEMORY_FILE: usize = 4 << 20;

/// Read-only bytes that stay where they are for as long as this object lives.
#[pyclass(frozen, module = "flamepy._native")]
pub struct Memory {
    bytes: Bytes,
    /// The cache's file, if the bytes are mapped from it.
    location: Option<FileLocation>,
    /// The same bytes in a file of our own, for when the cache's cannot be mapped.
    memory_file: OnceLock<Option<File>>,
}

/// Bytes whose changes nobody else sees.
#[pyclass(frozen, module = "flamepy._native")]
pub struct PrivateMemory(MmapRaw);

impl Memory {
    pub fn new(bytes: Bytes, location: Option<FileLocation>) -> Self {
        Self {
            bytes,
            location,
            memory_file: OnceLock::new(),
        }
    }

    fn map_privately(&self) -> io::Result<MmapRaw> {
        let size = self.bytes.len();
        let mut options = MmapOptions::new();
        // Few of the pages are ever written, so a value larger than the machine's memory must still map.
        options.len(size).no_reserve_swap();
        if let Some(location) = &self.location
            && let Some(file) = flame_sdk::internal::open_location(location, size)
        {
            // SAFETY: the cache never changes a published file.
            return unsafe { options.offset(location.offset).map_copy(&file) }.map(Into::into);
        }
        if size >= WORTH_A_MEMORY_FILE
            && let Some(file) = self.memory_file.get_or_init(|| self.write_memory_file().ok())
        {
            // SAFETY: nothing writes to the file once it is made.
            return unsafe { options.map_copy(file) }.map(Into::into);
        }
        let mut copy = options.populate().map_anon()?;
        copy.copy_from_slice(&self.bytes);
        Ok(copy.into())
    }

    fn write_memory_file(&self) -> io::Result<File> {
        let mut file = File::from(memfd_create("flame-object", MFdFlags::MFD_CLOEXEC)?);
        file.write_all(&self.bytes)?;
        Ok(file)
    }
}

#[pymethods]
impl Memory {
    #[getter]
    fn address(&self) -> usize {
        self.bytes.as_ptr() as usize
    }

    #[getter]
    fn size(&self) -> usize {
        self.bytes.len()
    }

    fn private(&self, py: Python<'_>) -> PyResult<PrivateMemory> {
        Ok(PrivateMemory(py.detach(|| self.map_privately())?))
    }
}

#[pymethods]
impl PrivateMemory {
    #[getter]
    fn address(&self) -> usize {
        self.0.as_mut_ptr() as usize
    }

    #[getter]
    fn size(&self) -> usize {
        self.0.len()
    }
}
