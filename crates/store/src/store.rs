//! What the manager asks of a store.

use std::ops::Range;

use flame_core::{
    Affinity, LogChunk, Millis, Origin, Outcome, Payload, Record, Result, Run, SessionInfo, SessionNumber,
    Snapshot, TaskId, TaskInfo, TaskState,
};

/// Consecutive inputs or outcomes, and when they were recorded.
pub type StoredRun<T> = (Millis, Run<T>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Bytes of instances' output to keep; the oldest goes first.
    pub max_logs: u64,
}

/// Calls block, so a store is given a thread of its own. After an `Unavailable` error it is of no
/// further use: another manager may have taken it over.
pub trait Store: Send {
    /// Applies all the records or none, and returns once they would survive a power cut.
    fn commit(&mut self, records: &[Record]) -> Result<()>;

    /// Like [`Store::commit`], but the records survive only the death of this process until the next commit.
    fn write(&mut self, records: &[Record]) -> Result<()>;

    /// Everything that the core needs to carry on.
    fn snapshot(&mut self) -> Result<Snapshot>;

    fn session(&mut self, number: SessionNumber) -> Result<Option<SessionInfo>>;

    /// The latest closed first. Common data over a kilobyte is left out.
    fn closed_sessions(&mut self, most: usize) -> Result<Vec<SessionInfo>>;

    /// The first few runs that overlap `tasks`, cut to it: at least one if any does, and a few megabytes at
    /// most.
    fn inputs(&mut self, session: SessionNumber, tasks: Range<TaskId>) -> Result<Vec<StoredRun<Payload>>>;

    /// Like [`Store::inputs`]. Unfinished tasks leave gaps.
    fn outcomes(&mut self, session: SessionNumber, tasks: Range<TaskId>) -> Result<Vec<StoredRun<Outcome>>>;

    /// The affinity keys of those tasks that have any, in order.
    fn affinities(
        &mut self,
        session: SessionNumber,
        tasks: Range<TaskId>,
    ) -> Result<Vec<(Range<TaskId>, Affinity)>>;

    /// The next run from this task on that may hold a failure.
    fn next_failures(&mut self, session: SessionNumber, from: TaskId) -> Result<Option<Range<TaskId>>>;

    /// The tasks that a client's batch became, if it was accepted with ids above `after`.
    fn find_batch(
        &mut self,
        session: SessionNumber,
        origin: Origin,
        after: TaskId,
    ) -> Result<Option<Range<TaskId>>>;

    /// A page of a session's output after a position, each chunk with its own position.
    fn logs(&mut self, session_id: &str, after: u64) -> Result<Vec<(u64, LogChunk)>>;

    /// The position after which a session has at most this many chunks.
    fn last_logs(&mut self, session_id: &str, chunks: u64) -> Result<u64>;

    /// Frees a little of what removed sessions left behind, and says whether there is more.
    fn tidy(&mut self) -> Result<bool>;

    /// Drops a few of the earliest tasks of open sessions, among those that finished before `before`,
    /// and says whether it found any. Sessions' counts stay as they are.
    fn trim(&mut self, before: Millis) -> Result<bool>;

    /// The session's tasks below this id have been dropped.
    fn trimmed_below(&mut self, session: SessionNumber) -> Result<TaskId>;

    /// Bytes in use.
    fn size(&mut self) -> Result<u64>;

    /// Whether its calls never wait on the network, and so may be made from an async task.
    fn is_embedded(&self) -> bool;
}

impl dyn Store + '_ {
    /// The first few tasks of a range. One with no outcome reads as pending.
    pub fn tasks(&mut self, session: SessionNumber, mut range: Range<TaskId>) -> Result<Vec<TaskInfo>> {
        range.start = range.start.max(self.trimmed_below(session)?);
        let outcomes = self.outcomes(session, range.clone())?;
        // Past the last outcome read, a task may be finished without our knowing.
        range.end = outcomes.last().map_or(range.end, |(_, run)| run.end());
        let mut outcomes = outcomes
            .into_iter()
            .flat_map(|(at, run)| run.into_tasks().map(move |(id, outcome)| (id, (at, outcome))))
            .peekable();
        let inputs = self.inputs(session, range.clone())?;
        let mut tasks = Vec::new();
        let affinities = self.affinities(
            session,
            range.start..inputs.last().map_or(0, |(_, run)| run.end()),
        )?;
        for (created, run) in inputs {
            for (id, input) in run.into_tasks() {
                let ended = outcomes
                    .next_if(|(finished, _)| *finished == id)
                    .map(|(_, ended)| ended);
                let state = ended
                    .as_ref()
                    .map_or(TaskState::Pending, |(_, outcome)| outcome.status.state());
                let affinity = affinity_of(&affinities, id)
                    .map(|keys| keys.to_vec())
                    .unwrap_or_default();
                tasks.push(TaskInfo {
                    id,
                    state,
                    input,
                    affinity,
                    created,
                    ended,
                });
            }
        }
        Ok(tasks)
    }
}

pub fn affinity_of(all: &[(Range<TaskId>, Affinity)], task: TaskId) -> Option<&Affinity> {
    let (tasks, keys) = all.get(all.partition_point(|(tasks, _)| tasks.end <= task))?;
    tasks.contains(&task).then_some(keys)
}
