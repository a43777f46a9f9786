//! The client's calls. Specs and descriptions cross as plain dicts.

use std::path::PathBuf;

use flame_sdk::{Bytes, Payload, Result, SessionInfo, SessionSpec, TaskInfo};
use futures_util::TryStreamExt;
use futures_util::stream::{BoxStream, StreamExt};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use pythonize::{depythonize, pythonize};

use crate::error::raise;
use crate::lane::{Inbox, Lane};
use crate::runtime::{OwnProcess, wait, wait_for};
use crate::settings::Settings;

type Object<'py> = PyResult<Bound<'py, PyAny>>;

#[pyclass(frozen, module = "flamepy._native")]
pub struct Client(OwnProcess<flame_sdk::Client>);

#[pyclass(frozen, module = "flamepy._native")]
pub struct TaskStream(OwnProcess<tokio::sync::Mutex<BoxStream<'static, Result<TaskInfo>>>>);

fn read<T: serde::de::DeserializeOwned>(value: &Bound<'_, PyAny>) -> PyResult<T> {
    depythonize(value).map_err(|error| raise(flame_sdk::ErrorCode::InvalidArgument.error(error.to_string())))
}

fn session_spec(spec: &Bound<'_, PyAny>, common_data: Option<&[u8]>) -> PyResult<SessionSpec> {
    Ok(SessionSpec {
        common_data: common_data.map(Bytes::copy_from_slice),
        ..read(spec)?
    })
}

fn session<'py>(py: Python<'py>, info: &SessionInfo) -> Object<'py> {
    let dict = pythonize(py, info)?;
    dict.set_item("common_data", info.spec.common_data.as_deref())?;
    Ok(dict)
}

fn task<'py>(py: Python<'py>, task: &TaskInfo) -> Object<'py> {
    let dict = PyDict::new(py);
    let outcome = task.ended.as_ref().map(|(_, outcome)| outcome);
    dict.set_item("id", task.id)?;
    dict.set_item("state", task.state as u8)?;
    dict.set_item("input", task.input.as_deref())?;
    dict.set_item(
        "affinity",
        task.affinity.iter().map(|key| &key[..]).collect::<Vec<_>>(),
    )?;
    dict.set_item("created", task.created)?;
    dict.set_item("completed", task.ended.as_ref().map(|(at, _)| at))?;
    dict.set_item(
        "outcome",
        outcome
            .map(|outcome| crate::lane::outcome(py, outcome))
            .transpose()?,
    )?;
    dict.set_item("events", pythonize(py, &task.events())?)?;
    Ok(dict.into_any())
}

#[pymethods]
impl Client {
    #[new]
    #[pyo3(signature = (settings, endpoint, executable, python, ca_file = None))]
    fn new(
        py: Python<'_>,
        settings: &Settings,
        endpoint: Option<String>,
        executable: Option<PathBuf>,
        python: Option<PathBuf>,
        ca_file: Option<PathBuf>,
    ) -> PyResult<Self> {
        let mut options = settings.connect_options();
        options.endpoint = endpoint;
        options.executable = executable;
        options.python = python;
        options.ca_file = ca_file;
        wait(py, flame_sdk::Client::connect_with(options)).map(|client| Self(OwnProcess::new(client)))
    }

    fn endpoint(&self) -> PyResult<String> {
        Ok(self.0.get()?.endpoint())
    }

    fn is_local(&self) -> PyResult<bool> {
        Ok(self.0.get()?.is_local())
    }

    fn can_grow(&self) -> PyResult<bool> {
        Ok(self.0.get()?.can_grow())
    }

    fn cache_endpoint(&self) -> PyResult<Option<String>> {
        Ok(self
            .0
            .get()?
            .objects()
            .ok()
            .map(|objects| objects.endpoint().into()))
    }

    fn register_application(
        &self,
        py: Python<'_>,
        name: &str,
        spec: &Bound<'_, PyAny>,
        owned: bool,
    ) -> PyResult<()> {
        let client = self.0.get()?;
        let spec = read(spec)?;
        if owned {
            wait(py, client.register_owned_application(name, spec))
        } else {
            wait(py, client.register_application(name, spec))
        }
    }

    fn unregister_application(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        wait(py, self.0.get()?.unregister_application(name))
    }

    fn application<'py>(&self, py: Python<'py>, name: &str) -> Object<'py> {
        Ok(pythonize(py, &wait(py, self.0.get()?.application(name))?)?)
    }

    fn applications<'py>(&self, py: Python<'py>) -> Object<'py> {
        Ok(pythonize(py, &wait(py, self.0.get()?.applications())?)?)
    }

    fn nodes<'py>(&self, py: Python<'py>) -> Object<'py> {
        Ok(pythonize(py, &wait(py, self.0.get()?.nodes())?)?)
    }

    fn instances<'py>(&self, py: Python<'py>) -> Object<'py> {
        Ok(pythonize(py, &wait(py, self.0.get()?.instances())?)?)
    }

    fn create_session<'py>(
        &self,
        py: Python<'py>,
        id: &str,
        spec: &Bound<'_, PyAny>,
        common_data: Option<&[u8]>,
    ) -> Object<'py> {
        session(
            py,
            wait(
                py,
                self.0
                    .get()?
                    .create_session_named(id, session_spec(spec, common_data)?),
            )?
            .info(),
        )
    }

    fn open_session<'py>(
        &self,
        py: Python<'py>,
        id: &str,
        spec: Option<&Bound<'_, PyAny>>,
        common_data: Option<&[u8]>,
    ) -> Object<'py> {
        let spec = spec.map(|spec| session_spec(spec, common_data)).transpose()?;
        session(py, wait(py, self.0.get()?.open_session(id, spec))?.info())
    }

    fn session<'py>(&self, py: Python<'py>, id: &str) -> Object<'py> {
        session(py, &wait(py, self.0.get()?.session(id))?)
    }

    fn sessions<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        wait(py, self.0.get()?.sessions())?
            .iter()
            .map(|info| session(py, info))
            .collect()
    }

    fn close_session<'py>(&self, py: Python<'py>, id: &str, force: bool) -> Object<'py> {
        session(py, &wait(py, self.0.get()?.close_session(id, force))?)
    }

    fn suspend_session<'py>(&self, py: Python<'py>, id: &str) -> Object<'py> {
        session(py, &wait(py, self.0.get()?.suspend_session(id))?)
    }

    fn resume_session<'py>(&self, py: Python<'py>, id: &str) -> Object<'py> {
        session(py, &wait(py, self.0.get()?.resume_session(id))?)
    }

    fn keep_alive(&self, py: Python<'_>, id: &str) -> PyResult<()> {
        wait(py, self.0.get()?.keep_alive(id))
    }

    fn why_waiting(&self, py: Python<'_>, id: &str) -> PyResult<Option<String>> {
        wait(py, self.0.get()?.why_waiting(id))
    }

    #[pyo3(signature = (session_id, input, affinity = Vec::new()))]
    fn create_task<'py>(
        &self,
        py: Python<'py>,
        session_id: &str,
        input: Option<&[u8]>,
        affinity: Vec<Vec<u8>>,
    ) -> Object<'py> {
        let input: Payload = input.map(Bytes::copy_from_slice);
        task(
            py,
            &wait(
                py,
                self.0.get()?.create_task_near(
                    session_id,
                    input,
                    affinity.into_iter().map(Into::into).collect(),
                ),
            )?,
        )
    }

    fn task<'py>(&self, py: Python<'py>, session_id: &str, id: u64) -> Object<'py> {
        task(py, &wait(py, self.0.get()?.task(session_id, id))?)
    }

    fn cancel_task(&self, py: Python<'_>, session_id: &str, id: u64) -> PyResult<()> {
        wait(py, self.0.get()?.cancel_task(session_id, id))
    }

    fn withdraw_tasks(&self, py: Python<'_>, session_id: &str, ids: Vec<u64>) -> PyResult<Vec<u64>> {
        wait(py, self.0.get()?.withdraw_tasks(session_id, ids))
    }

    fn tasks(&self, py: Python<'_>, session_id: &str) -> PyResult<TaskStream> {
        Ok(TaskStream(OwnProcess::new(
            wait(py, self.0.get()?.tasks(session_id))?.boxed().into(),
        )))
    }

    fn watch_task(&self, session_id: &str, id: u64) -> PyResult<TaskStream> {
        Ok(TaskStream(OwnProcess::new(
            self.0.get()?.watch_task(session_id, id).boxed().into(),
        )))
    }

    fn lane(
        &self,
        session_number: u64,
        session_id: &str,
        inbox: &Inbox,
        tag: u64,
        logs: bool,
    ) -> PyResult<Lane> {
        let info = SessionInfo {
            number: flame_core::SessionNumber(session_number),
            id: session_id.into(),
            ..Default::default()
        };
        Lane::open(self.0.get()?, &info, inbox, tag, logs)
    }

    #[pyo3(signature = (session_number = None, timeout = None))]
    fn flush(&self, py: Python<'_>, session_number: Option<u64>, timeout: Option<f64>) -> PyResult<()> {
        let client = self.0.get()?;
        wait_for(py, timeout, async {
            client
                .flush_session(session_number.map(flame_core::SessionNumber))
                .await;
            Ok(())
        })
    }
}

#[pymethods]
impl TaskStream {
    #[pyo3(signature = (timeout = None))]
    fn next<'py>(&self, py: Python<'py>, timeout: Option<f64>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let stream = self.0.get()?;
        wait_for(py, timeout, async { stream.lock().await.try_next().await })?
            .map(|next| task(py, &next))
            .transpose()
    }
}
