//! The object cache, with large values crossing in both directions without a copy.

use std::ffi::{c_char, c_int, c_void};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use flame_sdk::internal::CacheClient;
use flame_sdk::{Bytes, ObjectRef};
use flame_wire::lock;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use pyo3::{IntoPyObjectExt, ffi};

use crate::memory::Memory;
use crate::runtime::{OwnProcess, wait};
use crate::settings::Settings;

/// Below this, a copy is cheaper than keeping track of the original.
const WORTH_SHARING: usize = 256 << 10;

type Reference = (String, String, u64);

#[pyclass(frozen, module = "flamepy._native")]
pub struct Cache {
    client: OwnProcess<CacheClient>,
    /// Buffers that Rust may still be reading. They are released here, since that needs the GIL.
    lent: Mutex<Vec<Arc<Buffer>>>,
}

/// `Py_buffer`. The buffer calls joined the stable ABI in 3.11, unchanged from 3.10, so PyO3 hides them
/// from us.
#[repr(C)]
struct View {
    data: *const u8,
    owner: *mut ffi::PyObject,
    length: isize,
    item_size: isize,
    read_only: c_int,
    dimensions: c_int,
    format: *mut c_char,
    rest: [*mut c_void; 4],
}

unsafe extern "C" {
    fn PyObject_GetBuffer(object: *mut ffi::PyObject, view: *mut View, flags: c_int) -> c_int;
    fn PyBuffer_Release(view: *mut View);
}

/// A Python object's contiguous bytes. Unless it is released, the object is leaked, which is safe.
struct Buffer(Box<View>);

// SAFETY: other threads only read the bytes, which stay valid until `release` is called with the GIL.
unsafe impl Send for Buffer {}
// SAFETY: as above.
unsafe impl Sync for Buffer {}

impl Buffer {
    fn of(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        const SIMPLE: c_int = 0;
        let mut view = Box::<View>::new_uninit();
        // SAFETY: we hold the GIL, and on success the call has filled in the view.
        unsafe {
            if PyObject_GetBuffer(object.as_ptr(), view.as_mut_ptr(), SIMPLE) != 0 {
                return Err(PyErr::fetch(object.py()));
            }
            Ok(Self(view.assume_init()))
        }
    }

    fn bytes(&self) -> &[u8] {
        if self.0.length == 0 {
            &[]
        } else {
            // SAFETY: an exported buffer cannot be freed or resized.

            unsafe { std::slice::from_raw_parts(self.0.data, self.0.length as usize) }
        }
    }

    fn release(mut self, _: Python<'_>) {
        // SAFETY: we hold the GIL, and own the view.
        unsafe { PyBuffer_Release(&raw mut *self.0) }
    }
}

struct Lent(Arc<Buffer>);

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        self.0.bytes()
    }
}

impl Cache {
    fn lend<'a, F: Future<Output = flame_sdk::Result<ObjectRef>> + Send>(
        &'a self,
        py: Python<'_>,
        pieces: &[Bound<'_, PyAny>],
        write: impl FnOnce(&'a CacheClient, Vec<Bytes>) -> F,
    ) -> PyResult<Reference> {
        let client = self.client.get()?;
        let stored = wait(
            py,
            write(
                client,
                pieces
                    .iter()
                    .map(|piece| self.borrow_bytes(piece))
                    .collect::<PyResult<_>>()?,
            ),
        );
        self.release_returned(py);
        stored.map(reference)
    }

    fn borrow_bytes(&self, object: &Bound<'_, PyAny>) -> PyResult<Bytes> {
        let buffer = Buffer::of(object)?;
        if buffer.bytes().len() < WORTH_SHARING {
            let copy = Bytes::copy_from_slice(buffer.bytes());
            buffer.release(object.py());
            return Ok(copy);
        }
        let buffer = Arc::new(buffer);
        lock(&self.lent).push(buffer.clone());
        Ok(Bytes::from_owner(Lent(buffer)))
    }

    fn release_returned(&self, py: Python<'_>) {
        let returned: Vec<_> = lock(&self.lent)
            .extract_if(.., |it| Arc::strong_count(it) == 1)
            .collect();
        for buffer in returned.into_iter().filter_map(Arc::into_inner) {
            buffer.release(py);
        }
    }
}

fn reference(
    ObjectRef {
        endpoint,
        key,
        version,
    }: ObjectRef,
) -> Reference {
    (endpoint, key, version)
}

#[pymethods]
impl Cache {
    #[new]
    fn new(settings: &Settings) -> Self {
        let local_ca_file = || flame_config::local::LocalCluster::last(&flame_config::home::home())?.ca_file;
        let client = CacheClient::new(settings.cache_credentials(local_ca_file));
        Self {
            client: OwnProcess::new(client),
            lent: Mutex::default(),
        }
    }

    fn put(
        &self,
        py: Python<'_>,
        endpoint: &str,
        key: &str,
        pieces: Vec<Bound<'_, PyAny>>,
        patch: bool,
    ) -> PyResult<Reference> {
        if patch {
            self.lend(py, &pieces, |client, pieces| client.patch(endpoint, key, pieces))
        } else {
            self.lend(py, &pieces, |client, pieces| client.put(endpoint, key, pieces))
        }
    }

    fn put_table(
        &self,
        py: Python<'_>,
        endpoint: &str,
        key: &str,
        pieces: Vec<Bound<'_, PyAny>>,
    ) -> PyResult<Reference> {
        self.lend(py, &pieces, |client, pieces| {
            client.put_table(endpoint, key, pieces)
        })
    }

    fn put_file(&self, py: Python<'_>, endpoint: &str, key: &str, path: PathBuf) -> PyResult<Reference> {
        wait(py, self.client.get()?.put_file(endpoint, key, &path)).map(reference)
    }

    fn get<'py>(
        &self,
        py: Python<'py>,
        endpoint: &str,
        key: &str,
        known_version: u64,
    ) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let to_python = |(part, location): (flame_sdk::Part, _)| {
            let data = if part.data.len() < WORTH_SHARING {
                PyBytes::new(py, &part.data).into_any()
            } else {
                Memory::new(part.data, location).into_bound_py_any(py)?
            };
            (part.version, part.is_patch, part.is_table, data).into_bound_py_any(py)
        };
        wait(
            py,
            self.client
                .get()?
                .get_with_locations(endpoint, key, known_version),
        )?
        .into_iter()
        .map(to_python)
        .collect()
    }

    fn delete(&self, py: Python<'_>, endpoint: &str, key: &str) -> PyResult<()> {
        wait(py, self.client.get()?.delete(endpoint, key))
    }
}
