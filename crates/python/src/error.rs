//! Flame's errors as Python's.

use pyo3::PyErr;

pyo3::create_exception!(flamepy._native, NativeError, pyo3::exceptions::PyException);

pub(crate) fn raise(error: flame_sdk::Error) -> PyErr {
    NativeError::new_err((error.code.name(), error.message))
}
