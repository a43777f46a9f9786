//! The fast path: tasks go into a lane, and their results come out of an inbox in batches.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use flame_sdk::internal::{self, Delivery, Ticket};
use flame_sdk::{Outcome, SessionInfo};
use flame_wire::lock;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyList};

use crate::error::raise;
use crate::polling::Polling;
use crate::runtime::{OwnProcess, SIGNAL_CHECK, deadline, next_slice, wait};

const RESULTS: u8 = 0;
const YIELDED: u8 = 1;
const PRINTED: u8 = 2;

#[derive(Default)]
struct Queue {
    state: Mutex<Waiting>,
    changed: Condvar,
    intercepted: Condvar,
}

#[derive(Default)]
struct Waiting {
    deliveries: Vec<(u64, Delivery)>,
    is_woken: bool,
    /// The thread that takes deliveries has passed on all that it took, and waits for more.
    is_idle: bool,
    interception: Option<Interception>,
    polling: Polling,
}

/// A thread that waits for one outcome is handed it directly, which saves waking another.
enum Interception {
    Wanted(u64, Ticket),
    Got(Outcome),
    Missed,
}

const INTERCEPT_LIMIT: std::time::Duration = std::time::Duration::from_millis(5);

impl Queue {
    fn lock(&self) -> MutexGuard<'_, Waiting> {
        lock(&self.state)
    }

    fn deliver(&self, tag: u64, mut delivery: Delivery) {
        let mut waiting = self.lock();
        let is_intercepted = matches!(waiting.interception, Some(Interception::Wanted(..)));
        let outcome = match (&waiting.interception, &mut delivery) {
            (Some(Interception::Wanted(own, ticket)), Delivery::Outcomes(first, outcomes))
                if (*own, *ticket, 1) == (tag, *first, outcomes.len()) =>
            {
                outcomes.pop()
            }
            _ => None,
        };
        let is_queued = outcome.is_none();
        // Anything else ends the interception, so that prints and yields still come before their result.
        if is_intercepted {
            waiting.interception = Some(outcome.map_or(Interception::Missed, Interception::Got));
        }
        if is_queued {
            waiting.deliveries.push((tag, delivery));
        }
        drop(waiting);
        if is_intercepted {
            self.intercepted.notify_all();
        }
        if is_queued {
            self.changed.notify_all();
        }
    }
}

#[pyclass(frozen, module = "flamepy._native")]
pub struct Inbox(OwnProcess<Arc<Queue>>);

/// It holds its client, so that the connection outlasts it.
#[pyclass(frozen, module = "flamepy._native")]
pub struct Lane(OwnProcess<(internal::Lane, flame_sdk::Client)>);

/// The output, or `(code, message, details)` for a failure.
pub fn outcome<'py>(py: Python<'py>, outcome: &Outcome) -> PyResult<Bound<'py, PyAny>> {
    match outcome.status.error_code() {
        None => outcome.output.as_deref().into_bound_py_any(py),
        Some(code) => (
            code.name(),
            outcome.message.as_deref().unwrap_or_default(),
            outcome.output.as_deref(),
        )
            .into_bound_py_any(py),
    }
}

fn event(py: Python<'_>, tag: u64, delivery: Delivery) -> PyResult<Bound<'_, PyAny>> {
    match delivery {
        Delivery::Outcomes(first, outcomes) => {
            let results = outcomes
                .iter()
                .map(|it| outcome(py, it))
                .collect::<PyResult<Vec<_>>>()?;
            (RESULTS, tag, first, results).into_bound_py_any(py)
        }
        Delivery::Failed(tickets, error) => {
            let failure = (error.code.name(), error.message, py.None()).into_bound_py_any(py)?;
            (
                RESULTS,
                tag,
                tickets.start,
                vec![failure; (tickets.end - tickets.start) as usize],
            )
                .into_bound_py_any(py)
        }
        Delivery::Partial(partial) => {
            (YIELDED, tag, partial.task, (partial.index, &partial.data[..])).into_bound_py_any(py)
        }
        Delivery::Log(log) => {
            (PRINTED, tag, 0, (log.instance.to_string(), log.stderr, log.text)).into_bound_py_any(py)
        }
    }
}

#[pymethods]
impl Inbox {
    #[new]
    fn new() -> Self {
        Self(OwnProcess::new(Arc::default()))
    }

    #[pyo3(signature = (timeout = None))]
    fn take<'py>(&self, py: Python<'py>, timeout: Option<f64>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let queue = self.0.get()?;
        let deadline = deadline(timeout);
        // Only the main thread runs signal handlers, so any other need not wake up for them.
        let is_main = nix::unistd::gettid() == nix::unistd::getpid();
        let is_quiet = |waiting: &mut Waiting| waiting.deliveries.is_empty() && !waiting.is_woken;
        while is_quiet(&mut queue.lock()) {
            let slice = if is_main || deadline.is_some() {
                next_slice(deadline)
            } else {
                std::time::Duration::from_secs(3600)
            };
            if !slice.is_zero() {
                queue.lock().is_idle = true;
                py.detach(|| drop(queue.changed.wait_timeout_while(queue.lock(), slice, is_quiet)));
                queue.lock().is_idle = false;
            }
            py.check_signals()?;
            if slice < SIGNAL_CHECK {
                break;
            }
        }
        let mut waiting = queue.lock();
        waiting.is_woken = false;
        let taken = std::mem::take(&mut waiting.deliveries);
        drop(waiting);
        taken
            .into_iter()
            .map(|(tag, delivery)| event(py, tag, delivery))
            .collect()
    }

    fn intercept(&self, py: Python<'_>, tag: u64, ticket: Ticket, into: &Bound<'_, PyList>) -> PyResult<()> {
        let queue = self.0.get()?;
        let mut waiting = queue.lock();
        if !waiting.is_idle || !waiting.deliveries.is_empty() || waiting.interception.is_some() {
            return Ok(());
        }
        waiting.interception = Some(Interception::Wanted(tag, ticket));
        let mut polling = waiting.polling;
        drop(waiting);
        let is_wanted =
            |waiting: &mut Waiting| matches!(waiting.interception, Some(Interception::Wanted(..)));
        let wait = || {
            polling.poll(|| !is_wanted(&mut queue.lock()));
            let (mut waiting, _) = queue
                .intercepted
                .wait_timeout_while(queue.lock(), INTERCEPT_LIMIT, is_wanted)
                .unwrap_or_else(PoisonError::into_inner);
            waiting.polling = polling;
            waiting.interception.take()
        };
        match py.detach(wait) {
            Some(Interception::Got(got)) => into.append(outcome(py, &got)?),
            _ => Ok(()),
        }
    }

    fn wake(&self) -> PyResult<()> {
        let queue = self.0.get()?;
        queue.lock().is_woken = true;
        queue.changed.notify_all();
        Ok(())
    }
}

impl Lane {
    pub fn open(
        client: &flame_sdk::Client,
        session: &SessionInfo,
        inbox: &Inbox,
        tag: u64,
        logs: bool,
    ) -> PyResult<Self> {
        let queue = inbox.0.get()?.clone();
        let lane = client.lane(session, logs, move |delivery| queue.deliver(tag, delivery));
        Ok(Self(OwnProcess::new((lane, client.clone()))))
    }
}

#[pymethods]
impl Lane {
    fn try_submit(&self, input: Option<&[u8]>) -> PyResult<Option<Ticket>> {
        self.0.get()?.0.try_submit(input).map_err(raise)
    }

    fn try_submit_near(&self, input: Option<&[u8]>, affinity: Vec<Vec<u8>>) -> PyResult<Option<Ticket>> {
        let keys: Vec<_> = affinity.into_iter().map(Into::into).collect();
        self.0.get()?.0.try_submit_near(input, &keys).map_err(raise)
    }

    fn submit_some(&self, inputs: &Bound<'_, PyList>) -> PyResult<usize> {
        let inputs = inputs
            .iter()
            .map(|input| Ok(input.cast_into::<PyBytes>()?))
            .collect::<PyResult<Vec<_>>>()?;
        let mut count = 0;
        let submitted = self
            .0
            .get()?
            .0
            .submit_some(&mut inputs.iter().map(|input| Some(input.as_bytes())), |_| {
                count += 1
            });
        // The caller must learn of those that went, and meets the error when it tries the rest.
        submitted
            .or_else(|error| if count > 0 { Ok(()) } else { Err(raise(error)) })
            .map(|()| count)
    }

    fn wait_for_room(&self, py: Python<'_>) -> PyResult<()> {
        let (lane, _) = self.0.get()?;
        wait(py, async {
            lane.room().await;
            Ok(())
        })
    }

    fn task_of(&self, ticket: Ticket) -> PyResult<Option<u64>> {
        Ok(self.0.get()?.0.task_of(ticket))
    }

    fn cancel(&self, ticket: Ticket) -> PyResult<()> {
        self.0.get()?.0.cancel(ticket);
        Ok(())
    }
}
