//! What the dashboard and the metrics read.

use flame_core::*;

use crate::Manager;
use crate::statistics::{Second, Totals};
use crate::tasks::marked;
use crate::timeline::Span;

/// Runs read in one search for failures.
const MAX_RUNS_SEARCHED: usize = 256;

pub struct Overview {
    pub now: Millis,
    pub totals: Totals,
    pub history: Vec<Second>,
    pub nodes: Vec<NodeUse>,
    pub tenants: Vec<TenantUse>,
}

impl Manager {
    pub async fn overview(&self) -> Result<Overview> {
        let caller = self.caller.clone();
        self.peek(move |engine| {
            // Somebody is looking, so a local cluster is in use.
            engine.last_request = engine.now;
            let (totals, history) = engine.statistics.seen_by(&caller, engine.now);
            let (nodes, tenants) = (engine.core.node_uses(), engine.core.tenant_uses(&caller));
            Overview { now: engine.now, totals, history, nodes, tenants }
        })
        .await
    }

    pub async fn totals_by_tenant(&self) -> Result<Vec<(Tenant, Totals)>> {
        self.caller.must_be_administrator()?;
        self.peek(|engine| engine.statistics.of_tenants()).await
    }

    pub async fn timeline(&self, session_id: String) -> Result<Vec<Span>> {
        let caller = self.caller.clone();
        self.peek(move |engine| {
            let key = engine.core.session_for(&caller, &session_id)?;
            let running = engine.core.current_tasks(key).map(|(instance, node, first, start)| Span {
                instance,
                node,
                first,
                count: 1,
                failed: 0,
                start,
                end: None,
            });
            Ok(engine.timelines.of(key).chain(running).collect())
        })
        .await?
    }

    /// Up to `limit` tasks from this id on, and where to go on if there may be more.
    pub async fn task_page(
        &self,
        session_id: String,
        from: TaskId,
        limit: usize,
        only_failed: bool,
    ) -> Result<(Vec<TaskInfo>, Option<TaskId>)> {
        let info = self.session(session_id).await?;
        let (key, end) = (info.key, info.counts.total() + 1);
        let (running, mut tasks, mut from) = (self.running_tasks(key).await?, Vec::new(), from.max(1));
        for _ in 0..MAX_RUNS_SEARCHED {
            let room = limit - tasks.len();
            let page = self.recorder.read(move |store| {
                let start = from.max(store.trimmed_below(key)?);
                let range = if only_failed {
                    store.next_failures(key, start)?
                } else {
                    Some(start..start.saturating_add(room as u64))
                };
                range.map_or(Ok(Vec::new()), |range| store.tasks(key, range))
            });
            let page = page.await?;
            if page.is_empty() {
                return Ok((tasks, None));
            }
            for task in page {
                from = task.id + 1;
                if !only_failed || task.state == TaskState::Failed {
                    tasks.push(marked(task, &running));
                }
                if tasks.len() == limit {
                    return Ok((tasks, Some(from).filter(|next| *next < end)));
                }
            }
        }
        Ok((tasks, Some(from)))
    }

    /// Where the last few chunks of a session's output begin.
    pub async fn last_logs(&self, session_id: &str, chunks: u64) -> Result<u64> {
        self.session(session_id.into()).await?;
        let name = self.caller.session_name(session_id);
        self.recorder.read(move |store| store.last_logs(&name, chunks)).await
    }

    /// A page of what a session's instances printed, and the position to ask for the next with.
    pub async fn logs(&self, session_id: &str, after: u64) -> Result<(Vec<LogChunk>, u64)> {
        // Logs outlast their session, but only the session says how isolated it was.
        let since = match self.caller.confinement {
            Some(_) => self.session(session_id.into()).await?.created,
            None => 0,
        };
        let name = self.caller.session_name(session_id);
        let page = self.recorder.read(move |store| store.logs(&name, after)).await?;
        let position = page.last().map_or(after, |(position, _)| *position);
        Ok((page.into_iter().map(|(_, chunk)| chunk).filter(|chunk| chunk.at >= since).collect(), position))
    }
}
