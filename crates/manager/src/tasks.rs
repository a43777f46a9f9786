//! One task at a time: what the compatible API and the gateway need.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use flame_core::*;
use futures_util::{Stream, TryStreamExt};
use tokio::sync::{mpsc, oneshot};

use crate::engine::Engine;
use crate::handle::{Manager, stopping};
use crate::routes::Watcher;

/// Yields that may wait for a slow reader; further ones are skipped.
const MAX_WAITING_PARTIALS: usize = 256;

/// A task and its changes. Dropping it does not affect the task.
pub struct TaskWatch {
    pub task: TaskInfo,
    /// What it last yielded.
    pub partial: Option<Bytes>,
    /// Whether it was being stopped when the watch began.
    pub is_cancelling: bool,
    running: Option<oneshot::Receiver<()>>,
    partials: Option<mpsc::Receiver<Bytes>>,
    finished: oneshot::Receiver<(Millis, Outcome)>,
}

impl TaskWatch {
    fn new(task: TaskInfo, with_partials: bool) -> (Self, Watcher) {
        let (tell_running, running) = oneshot::channel();
        let (tell_finished, finished) = oneshot::channel();
        let (tell_partials, partials) = with_partials.then(|| mpsc::channel(MAX_WAITING_PARTIALS)).unzip();
        let watcher =
            Watcher { running: Some(tell_running), partials: tell_partials, finished: tell_finished };
        (
            Self { task, partial: None, is_cancelling: false, running: Some(running), partials, finished },
            watcher,
        )
    }

    /// Waits for a change, or returns `false` if the task has ended. It is safe to cancel.
    pub async fn changed(&mut self) -> Result<bool> {
        while self.task.ended.is_none() {
            tokio::select! {
                biased;
                Some(started) = async { Some(self.running.as_mut()?.await) } => {
                    self.running = None;
                    if started.is_err() || self.task.state == TaskState::Running {
                        continue;
                    }
                    self.task.state = TaskState::Running;
                }
                Some(partial) = async { self.partials.as_mut()?.recv().await } => self.partial = Some(partial),
                ended = &mut self.finished => {
                    let (at, outcome) = ended.map_err(|_| stopping())?;
                    self.task.state = outcome.status.state();
                    self.task.ended = Some((at, outcome));
                }
            }
            return Ok(true);
        }
        Ok(false)
    }
}

fn no_such_task(session_id: &str, id: TaskId) -> Error {
    ErrorCode::NotFound.error(format!("task <{id}> not found in session <{session_id}>"))
}

fn pending(id: TaskId, input: Payload, created: Millis) -> TaskInfo {
    TaskInfo { id, state: TaskState::Pending, input, affinity: Vec::new(), created, ended: None }
}

impl Manager {
    /// Submits a task to the session that `choose` names, and answers once it is durable.
    /// With `watch`, the result follows the task and its yields from the start.
    pub async fn submit(
        &self,
        choose: impl FnOnce(&mut Cluster, &Caller, Millis) -> Result<SessionKey> + Send + 'static,
        input: Payload,
        affinity: Vec<Bytes>,
        watch: bool,
    ) -> Result<TaskWatch> {
        check_payload("the task's input", payload_size(&input))?;
        check_affinity(&affinity)?;
        let caller = self.caller.clone();
        let ((reply, answer), waiting) = (oneshot::channel(), Arc::new(()));
        let sender = Arc::downgrade(&waiting);
        self.send(move |engine| {
            engine.last_request = engine.now;
            let session = match engine
                .store_error
                .clone()
                .map_or_else(|| choose(&mut engine.core, &caller, engine.now), Err)
            {
                Ok(session) => session,
                Err(error) => return drop(reply.send(Err(error))),
            };
            let admission = move |engine: &mut Engine| {
                if reply.is_closed() {
                    return;
                }
                let submitted =
                    engine.core.submit(engine.now, session, vec![input.clone()], None).map(|id| {
                        engine.core.set_affinity(session, id..id + 1, affinity.clone());
                        let (task, watcher) =
                            TaskWatch::new(TaskInfo { affinity, ..pending(id, input, engine.now) }, watch);
                        if watch {
                            engine.routes.of(session).watchers.entry(id).or_default().push(watcher);
                        }
                        task
                    });
                engine.after_commit(|_| drop(reply.send(submitted)));
            };
            engine.admit(session, sender, Box::new(admission));
        });
        answer.await.map_err(|_| stopping())?
    }

    pub async fn task(&self, session_id: &str, id: TaskId) -> Result<TaskInfo> {
        Ok(self.watch_task(session_id, id, false).await?.task)
    }

    /// The watcher is in place before the store is read, so no change can fall between the two.
    pub async fn watch_task(&self, session_id: &str, id: TaskId, with_partials: bool) -> Result<TaskWatch> {
        let (mut watch, watcher) = TaskWatch::new(pending(id, None, 0), with_partials);
        let (name, caller) = (session_id.to_owned(), self.caller.clone());
        let enrol = move |engine: &mut Engine| {
            let (key, mut partial) = (engine.core.session_for(&caller, &name)?, None);
            if engine.core.is_unfinished(key, id) {
                let routes = engine.routes.of(key);
                let watchers = routes.watchers.entry(id).or_default();
                watchers.retain(|other| !other.finished.is_closed());
                watchers.push(watcher);
                partial = routes.latest_partials.get(&id).cloned();
            }
            Ok((key, partial, engine.core.running_tasks(key).find(|(running, _)| *running == id)))
        };
        let (key, partial, running) = self.with_engine(enrol).await?;
        let found = self.recorder.read(move |store| store.tasks(key, id..id.saturating_add(1))).await?.pop();
        watch.task = marked(
            found.ok_or_else(|| no_such_task(session_id, id))?,
            &running.iter().map(|(id, _)| *id).collect(),
        );
        (watch.partial, watch.is_cancelling) = (partial, running.is_some_and(|(_, doomed)| doomed));
        Ok(watch)
    }

    pub async fn cancel_task(&self, session_id: &str, id: TaskId) -> Result<()> {
        self.task(session_id, id).await?;
        let session_id = session_id.to_owned();
        self.call(move |core, caller, now| {
            core.session_for(caller, &session_id).map(|key| core.cancel(now, key, id))
        })
        .await
    }

    pub async fn withdraw_tasks(&self, session_id: String, ids: Vec<TaskId>) -> Result<Withdrawal> {
        if ids.len() > MAX_WITHDRAWN {
            let message =
                format!("{} tasks cannot be withdrawn at once; the limit is {MAX_WITHDRAWN}", ids.len());
            return Err(ErrorCode::TooLarge.error(message));
        }
        let ids = ids.into_iter().collect();
        self.call(move |core, caller, now| {
            let key = core.session_for(caller, &session_id)?;
            Ok(core.withdraw(now, key, &ids))
        })
        .await
    }

    /// The tasks that the session has now, in order, read a page at a time.
    pub async fn tasks(&self, session_id: String) -> Result<impl Stream<Item = Result<TaskInfo>> + use<>> {
        let info = self.session(session_id).await?;
        let key = info.key;
        let running = self.running_tasks(key).await?;
        let recorder = self.recorder.clone();
        let pages =
            futures_util::stream::try_unfold(1..info.counts.total() + 1, move |rest: Range<TaskId>| {
                let recorder = recorder.clone();
                async move {
                    let end = rest.end;
                    let page = recorder.read(move |store| store.tasks(key, rest)).await?;
                    let rest = page.last().map(|last| last.id + 1..end);
                    Result::<_>::Ok(
                        rest.map(|rest| (futures_util::stream::iter(page.into_iter().map(Ok)), rest)),
                    )
                }
            });
        Ok(pages.try_flatten().map_ok(move |task| marked(task, &running)))
    }

    pub(crate) async fn running_tasks(&self, key: SessionKey) -> Result<HashSet<TaskId>> {
        self.call(move |core, _, _| Ok(core.running_tasks(key).map(|(id, _)| id).collect())).await
    }
}

pub(crate) fn marked(mut task: TaskInfo, running: &HashSet<TaskId>) -> TaskInfo {
    if running.contains(&task.id) && task.ended.is_none() {
        task.state = TaskState::Running;
    }
    task
}
