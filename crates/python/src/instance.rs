//! A service's end of the native protocol.

use std::os::fd::{AsRawFd, RawFd};

use flame_sdk::internal::{Channel, Request};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::error::raise;
use crate::runtime::OwnProcess;

const TASK: u8 = 0;
const ENTER: u8 = 1;
const INTERRUPT: u8 = 2;
const LEAVE: u8 = 3;
/// A result this small goes on the board, which never blocks, so releasing the GIL would only cost time.
const SMALL_RESULT: usize = 16 << 10;

#[pyclass(frozen, module = "flamepy._native")]
pub struct Instance(OwnProcess<Channel>);

#[pymethods]
impl Instance {
    #[new]
    fn new(py: Python<'_>) -> PyResult<Self> {
        py.detach(Channel::connect)
            .map(|channel| Self(OwnProcess::new(channel)))
            .map_err(raise)
    }

    fn next<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        loop {
            if let Some(request) = self.try_next(py)? {
                return Ok(request);
            }
            self.wait(py)?;
        }
    }

    fn try_next<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let Some(request) = self.0.get()?.next_request() else {
            return Ok(None);
        };
        let request = match request {
            Request::Task(id, input) => (TASK, id, input.as_deref()).into_bound_py_any(py),
            Request::Interrupt(id) => (INTERRUPT, id, py.None()).into_bound_py_any(py),
            Request::Leave => (LEAVE, 0, py.None()).into_bound_py_any(py),
            Request::Enter(session) => {
                let context = pythonize::pythonize(py, &session)?;
                context.set_item("common_data", session.common_data.as_deref())?;
                (ENTER, 0, context).into_bound_py_any(py)
            }
        };
        request.map(Some)
    }

    fn wait(&self, py: Python<'_>) -> PyResult<()> {
        let channel = self.0.get()?;
        py.detach(|| channel.wait());
        py.check_signals()
    }

    fn fileno(&self) -> PyResult<RawFd> {
        Ok(self.0.get()?.socket().as_raw_fd())
    }

    #[pyo3(signature = (task, output, error = None))]
    fn finish(&self, py: Python<'_>, task: u64, output: Option<&[u8]>, error: Option<&str>) -> PyResult<()> {
        let channel = self.0.get()?;
        if output.is_none_or(|output| output.len() <= SMALL_RESULT) {
            channel.finish(task, output, error);
        } else {
            py.detach(|| channel.finish(task, output, error));
        }
        Ok(())
    }

    fn partial(&self, py: Python<'_>, task: u64, data: &[u8]) -> PyResult<()> {
        let channel = self.0.get()?;
        py.detach(|| channel.partial(task, data)).map_err(raise)
    }

    fn advertise(&self, publish: Vec<Vec<u8>>, retract: Vec<Vec<u8>>) -> PyResult<()> {
        let [publish, retract] =
            [&publish, &retract].map(|keys| keys.iter().map(Vec::as_slice).collect::<Vec<_>>());
        self.0.get()?.advertise(&publish, &retract).map_err(raise)
    }

    fn entered(&self, error: Option<String>) -> PyResult<()> {
        self.0.get().map(|channel| channel.entered(error))
    }

    fn left(&self) -> PyResult<()> {
        self.0.get().map(Channel::left)
    }

    fn interrupted(&self) -> PyResult<u64> {
        self.0.get().map(Channel::interrupted)
    }
}
