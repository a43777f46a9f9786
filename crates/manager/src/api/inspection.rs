//! What the dashboard and the metrics read.

use flame_core::{
    LogChunk, Millis, NodeState, NodeUse, Result, TaskId, TaskInfo, TaskState, Tenant, TenantUse,
};

use super::Manager;
use super::tasks::marked;
use crate::engine::{Second, Span, Totals};

/// Runs read in one search for failures.
const MAX_RUNS_SEARCHED: usize = 256;

pub struct Overview {
    pub now: Millis,
    pub totals: Totals,
    pub history: Vec<Second>,
    pub nodes: Vec<NodeUse>,
    pub tenants: Vec<TenantUse>,
}

/// How much the cluster is in use.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    pub open_sessions: usize,
    pub clients: usize,
    pub ready_nodes: usize,
    pub since_last_request: Millis,
}

impl Manager {
    /// Asking does not count as a request.
    pub async fn activity(&self) -> Result<Activity> {
        self.peek(|engine| Activity {
            open_sessions: engine.core.open_sessions().len(),
            clients: engine.clients.count(),
            ready_nodes: engine
                .core
                .nodes(engine.now)
                .iter()
                .filter(|node| node.state == NodeState::Ready)
                .count(),
            since_last_request: engine.now.saturating_sub(engine.last_request),
        })
        .await
    }

    /// False while commits fail.
    pub(crate) async fn takes_writes(&self) -> bool {
        self.peek(|engine| engine.store_error.is_none())
            .await
            .unwrap_or(false)
    }
    pub async fn overview(&self) -> Result<Overview> {
        let caller = self.caller.clone();
        self.peek(move |engine| {
            // Somebody is looking, so a local cluster is in use.
            engine.last_request = engine.now;
            let (totals, history) = engine.statistics.seen_by(&caller, engine.now);
            let nodes = engine.core.node_uses();
            let tenants = engine.core.tenant_uses(&caller);
            Overview {
                now: engine.now,
                totals,
                history,
                nodes,
                tenants,
            }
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
            let number = engine.core.session_for(&caller, &session_id)?;
            let running = engine
                .core
                .current_tasks(number)
                .map(|(instance, node, first, start)| Span {
                    instance,
                    node,
                    first,
                    count: 1,
                    failed: 0,
                    start,
                    end: None,
                });
            Ok(engine.timelines.of(number).chain(running).collect())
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
        let number = info.number;
        let end = info.counts.total() + 1;
        let running = self.running_tasks(number).await?;
        let mut tasks = Vec::new();
        let mut from = from.max(1);
        for _ in 0..MAX_RUNS_SEARCHED {
            let room = limit - tasks.len();
            let page = self.store.read(move |store| {
                let start = from.max(store.trimmed_below(number)?);
                let range = if only_failed {
                    store.next_failures(number, start)?
                } else {
                    Some(start..start.saturating_add(room as u64))
                };
                range.map_or(Ok(Vec::new()), |range| store.tasks(number, range))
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
                    return Ok((tasks, (from < end).then_some(from)));
                }
            }
        }
        Ok((tasks, Some(from)))
    }

    /// Where the last few chunks of a session's output begin.
    pub async fn last_logs(&self, session_id: &str, chunks: u64) -> Result<u64> {
        self.session(session_id.into()).await?;
        let name = self.caller.session_name(session_id);
        self.store.read(move |store| store.last_logs(&name, chunks)).await
    }

    /// A page of what a session's instances printed, and the position to ask for the next with.
    pub async fn logs(&self, session_id: &str, after: u64) -> Result<(Vec<LogChunk>, u64)> {
        // Logs outlast their session, but only the session says how isolated it was.
        let since = match self.caller.confinement {
            Some(_) => self.session(session_id.into()).await?.created,
            None => 0,
        };
        let name = self.caller.session_name(session_id);
        let page = self.store.read(move |store| store.logs(&name, after)).await?;
        let position = page.last().map_or(after, |(position, _)| *position);
        Ok((
            page.into_iter()
                .map(|(_, chunk)| chunk)
                .filter(|chunk| chunk.at >= since)
                .collect(),
            position,
        ))
    }
}
