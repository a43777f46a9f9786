//! Which instance ran which tasks, and when. It is kept in memory only, for the latest work.

use std::collections::{BTreeMap, VecDeque};

use flame_core::{InstanceId, InstanceReport, Millis, NodeName, SessionNumber, TaskId, TaskState};
use serde::Serialize;

const MAX_SESSIONS: usize = 256;
const MAX_SPANS: usize = 2000;
/// Tasks shorter than this, and no further apart, are drawn as one span.
const QUICK: Millis = 50;
const LONGEST_MERGED: Millis = 1000;
/// How far back to look for an instance's last span.
const LOOK_BACK: usize = 64;

#[derive(Clone, Debug, Serialize)]
pub struct Span {
    #[serde(serialize_with = "as_text")]
    pub(crate) instance: InstanceId,
    pub(crate) node: NodeName,
    pub(crate) first: TaskId,
    pub(crate) count: u64,
    pub(crate) failed: u64,
    pub(crate) start: Millis,
    /// `None` while it runs.
    pub(crate) end: Option<Millis>,
}

fn as_text<S: serde::Serializer>(instance: &InstanceId, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(instance)
}

#[derive(Default)]
pub(crate) struct Timelines(BTreeMap<SessionNumber, VecDeque<Span>>);

impl Timelines {
    pub fn note(
        &mut self,
        now: Millis,
        session: SessionNumber,
        node: &NodeName,
        instance: InstanceId,
        report: &InstanceReport,
    ) {
        let Some(first) = report
            .outcomes
            .iter()
            .find(|run| !run.items.is_empty())
            .map(|run| run.first)
        else {
            return;
        };
        let outcomes = || report.outcomes.iter().flat_map(|run| &run.items);
        let count = outcomes().count() as u64;
        let busy = report.busy_nanos / 1_000_000;
        let failed = outcomes()
            .filter(|outcome| outcome.status.state() == TaskState::Failed)
            .count() as u64;
        let spans = self.0.entry(session).or_default();
        let start = now.saturating_sub(busy);
        let joins = |last: &&mut Span| {
            let end = last.end.unwrap_or(now);
            busy < QUICK * count
                && end - last.start < QUICK * last.count
                && start <= end + QUICK
                && now - last.start < LONGEST_MERGED
        };
        match spans
            .iter_mut()
            .rev()
            .take(LOOK_BACK)
            .find(|span| span.instance == instance)
            .filter(joins)
        {
            Some(last) => {
                last.count += count;
                last.failed += failed;
                last.end = Some(now);
            }
            None => spans.push_back(Span {
                instance,
                node: node.clone(),
                first,
                count,
                failed,
                start,
                end: Some(now),
            }),
        }
        if spans.len() > MAX_SPANS {
            spans.pop_front();
        }
        if self.0.len() > MAX_SESSIONS {
            self.0.pop_first();
        }
    }

    pub fn of(&self, session: SessionNumber) -> impl Iterator<Item = Span> {
        self.0.get(&session).into_iter().flatten().cloned()
    }
}
