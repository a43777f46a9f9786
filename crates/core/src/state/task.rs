//! A task that has no outcome yet.

use crate::model::{Payload, Record, SessionNumber, TaskId};

/// An unfinished task. It lives by value in its session's queue or on one instance.
#[derive(Debug)]
pub(crate) struct Task {
    pub id: TaskId,
    pub input: Payload,
    pub failed_attempts: u32,
    /// Cancelled while on an instance: it must not be queued again.
    pub is_cancelled: bool,
    /// The store says that it is running.
    pub is_recorded_running: bool,
}

impl Task {
    pub fn new(id: TaskId, input: Payload) -> Self {
        Self {
            id,
            input,
            failed_attempts: 0,
            is_cancelled: false,
            is_recorded_running: false,
        }
    }

    /// The record of its attempts, for the store.
    pub fn record_attempts(&mut self, session: SessionNumber, is_running: bool) -> Record {
        self.is_recorded_running = is_running;
        Record::Attempts {
            session,
            task: self.id,
            failed: self.failed_attempts,
            is_running,
        }
    }
}
