//! What the manager has yet to hear of one instance, or to acknowledge.

use std::collections::HashSet;
use std::mem::take;

use bytes::Bytes;
use flame_core::packed::{self, MAX_ITEMS};
use flame_core::{MAX_AFFINITY_KEY, Outcome, Run, TaskId, TaskState};
use flame_wire::native::instance_report::Exit;
use flame_wire::native::{self, AffinityKeys, InstanceReport, Log};
use flame_wire::v1::ExecutorAttributes;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

/// Output kept while the manager is away.
const MAX_UNSENT_LOGS: usize = 2 << 20;

const LOG_CHUNK: usize = 32 << 10;

/// Affinity keys that one instance may hold. Further ones are ignored.
const MAX_KEYS: usize = 4096;

const RUN_BYTES: usize = 4 << 20;

pub(super) struct News {
    /// Whether it is worth a report now.
    pub is_due: bool,
    pub last_report_at: Instant,
    /// The next report, apart from its outcomes. Its flags and its count of recalls last from report to
    /// report.
    pub draft: InstanceReport,
    log_bytes: usize,
    affinity_keys: HashSet<Bytes>,
    has_new_keys: bool,
    unsent: Results,
    /// What the last report had, until it is acknowledged.
    sent: Results,
}

/// Outcomes, and the part of the instance's budget that they and its yields use.
#[derive(Default)]
struct Results {
    outcomes: Vec<(TaskId, Outcome)>,
    permits: Vec<OwnedSemaphorePermit>,
    has_exit: bool,
}

impl News {
    pub fn new() -> Self {
        Self {
            is_due: false,
            last_report_at: Instant::now(),
            draft: InstanceReport::default(),
            log_bytes: 0,
            affinity_keys: HashSet::new(),
            has_new_keys: false,
            unsent: Results::default(),
            sent: Results::default(),
        }
    }

    pub fn add_outcome(&mut self, task: TaskId, outcome: Outcome) {
        self.unsent.outcomes.push((task, outcome));
    }

    pub fn has_outcomes(&self) -> bool {
        !self.unsent.outcomes.is_empty()
    }

    pub fn ended_tasks(&self) -> impl Iterator<Item = TaskId> {
        self.unsent.outcomes.iter().map(|(task, _)| *task)
    }

    /// The instance gets this part of its budget back when the next report is acknowledged.
    pub fn charge(&mut self, permit: OwnedSemaphorePermit) {
        self.unsent.permits.push(permit);
    }

    pub fn change_affinity(&mut self, change: ExecutorAttributes) {
        for key in &change.retract {
            if self.affinity_keys.remove(key) {
                self.has_new_keys = true;
            }
        }
        for key in &change.publish {
            let fits = key.len() <= MAX_AFFINITY_KEY && self.affinity_keys.len() < MAX_KEYS;
            if fits && self.affinity_keys.insert(Bytes::copy_from_slice(key)) {
                self.has_new_keys = true;
            }
        }
    }

    pub fn add_log(&mut self, mut log: Log) {
        if self.log_bytes > MAX_UNSENT_LOGS {
            return;
        }
        self.log_bytes += log.text.len();
        if self.log_bytes > MAX_UNSENT_LOGS {
            log.text = "\n[flame: output is dropped until the manager is back]\n".into();
        }
        match self.draft.logs.last_mut() {
            Some(last) if last.stderr == log.stderr && last.text.len() < LOG_CHUNK => {
                last.text.push_str(&log.text)
            }
            _ => self.draft.logs.push(log),
        }
    }

    pub fn take_report(&mut self, exit: Option<Exit>) -> InstanceReport {
        self.is_due = false;
        self.last_report_at = Instant::now();
        self.log_bytes = 0;
        self.sent = take(&mut self.unsent);
        self.sent.has_exit = exit.is_some();
        let affinity = take(&mut self.has_new_keys).then(|| AffinityKeys {
            keys: self.affinity_keys.iter().cloned().collect(),
        });
        InstanceReport {
            exit,
            affinity,
            outcomes: pack(&self.sent.outcomes),
            busy_nanos: take(&mut self.draft.busy_nanos),
            resent: take(&mut self.draft.resent),
            partials: take(&mut self.draft.partials),
            logs: take(&mut self.draft.logs),
            ..self.draft.clone()
        }
    }

    /// Says whether the report had the instance's exit.
    pub fn acknowledged(&mut self) -> bool {
        take(&mut self.sent).has_exit
    }

    /// Puts the outcomes of the last report in front of the next. `present` are the tasks that the instance
    /// has since.
    pub fn report_again(&mut self, present: &HashSet<TaskId>) {
        let Results {
            mut outcomes,
            permits,
            ..
        } = take(&mut self.sent);
        // A task that is here again was retried, which proves that its first outcome arrived.
        outcomes.retain(|(task, _)| !present.contains(task));
        // Resent successes must not excuse a new failure that joins their report.
        if outcomes
            .iter()
            .any(|(_, outcome)| outcome.status.state() == TaskState::Failed)
        {
            self.draft.resent = true;
        }
        self.unsent.outcomes.splice(..0, outcomes);
        self.unsent.permits.extend(permits);
        self.has_new_keys = true;
    }
}

/// Runs of consecutive tasks, each small enough for a message and a row.
fn pack(outcomes: &[(TaskId, Outcome)]) -> Vec<native::Run> {
    let mut runs: Vec<Run<&Outcome>> = Vec::new();
    let mut bytes = 0;
    for (task, outcome) in outcomes {
        bytes += outcome.size();
        if bytes > RUN_BYTES || runs.last().is_some_and(|run| run.items.len() == MAX_ITEMS) {
            runs.push(Run {
                first: *task,
                items: vec![outcome],
            });
            bytes = outcome.size();
        } else {
            Run::push(&mut runs, *task, outcome);
        }
    }
    runs.into_iter()
        .map(|run| native::Run {
            first: run.first,
            packed: packed::pack(run.items).into(),
        })
        .collect()
}
