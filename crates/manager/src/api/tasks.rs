//! One task at a time: what the compatible API and the gateway need.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use flame_core::{
    Caller, Error, ErrorCode, MAX_WITHDRAWN, Millis, Outcome, Payload, Result, SessionNumber, SessionSpec,
    TaskId, TaskInfo, TaskState, Withdrawal, check_affinity, check_payload, payload_size,
};
use futures_util::{Stream, TryStreamExt};
use tokio::sync::{mpsc, oneshot};

use super::{Manager, SessionRef};
use crate::engine::{Engine, Watcher};
use crate::store::stopping;

/// Yields that may wait for a slow reader; further ones are skipped.
const MAX_WAITING_PARTIALS: usize = 256;

/// The session that a task goes to. It is found or created in the step that submits the task.
pub enum Destination {
    Existing(SessionRef),
    New {
        id: String,
        spec: SessionSpec,
    },
    /// The session that the caller's tasks with this application and common data share, or else a new one.
    Shared {
        new_id: String,
        spec: SessionSpec,
    },
}

impl Destination {
    /// The session's number, and its id as the caller knows it.
    fn resolve(self, engine: &mut Engine, caller: &Caller) -> Result<(SessionNumber, String)> {
        match self {
            Self::Existing(session) => session.resolve(&engine.core, caller),
            Self::New { id, spec } => Ok((engine.core.create_session(engine.now, caller, &id, spec)?, id)),
            Self::Shared { new_id, spec } => {
                engine
                    .shared_sessions
                    .find_or_create(&mut engine.core, engine.now, caller, new_id, spec)
            }
        }
    }
}

/// A task and its changes. Dropping it does not affect the task.
pub struct TaskWatch {
    pub session_id: String,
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
    fn new(session_id: String, task: TaskInfo, with_partials: bool) -> (Self, Watcher) {
        let (tell_running, running) = oneshot::channel();
        let (tell_finished, finished) = oneshot::channel();
        let (tell_partials, partials) = with_partials.then(|| mpsc::channel(MAX_WAITING_PARTIALS)).unzip();
        let watcher = Watcher {
            running: Some(tell_running),
            partials: tell_partials,
            finished: tell_finished,
        };
        let watch = Self {
            session_id,
            task,
            partial: None,
            is_cancelling: false,
            running: Some(running),
            partials,
            finished,
        };
        (watch, watcher)
    }

    pub async fn until_ended(&mut self) -> Result<()> {
        while self.task.ended.is_none() {
            self.changed().await?;
        }
        Ok(())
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
                Some(partial) = async { self.partials.as_mut()?.recv().await } => {
                    self.partial = Some(partial);
                }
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
    TaskInfo {
        id,
        state: TaskState::Pending,
        input,
        affinity: Vec::new(),
        created,
        ended: None,
    }
}

impl Manager {
    /// Submits a task, and answers once it is durable. With `follows`, the result follows the task and its
    /// yields from the start.
    pub async fn submit(
        &self,
        destination: Destination,
        input: Payload,
        affinity: Vec<Bytes>,
        follows: bool,
    ) -> Result<TaskWatch> {
        check_payload("the task's input", payload_size(&input))?;
        check_affinity(&affinity)?;
        let caller = self.caller.clone();
        let (reply, answer) = oneshot::channel();
        // A submission that waits for room is dropped if this call is.
        let waiting = Arc::new(());
        let sender = Arc::downgrade(&waiting);
        self.send(move |engine| {
            engine.last_request = engine.now;
            let resolved = match engine.store_error.clone() {
                Some(error) => Err(error),
                None => destination.resolve(engine, &caller),
            };
            let (number, session_id) = match resolved {
                Ok(session) => session,
                Err(error) => return drop(reply.send(Err(error))),
            };
            let admission = move |engine: &mut Engine| {
                if reply.is_closed() {
                    return;
                }
                let submit = || {
                    let id = engine
                        .core
                        .submit(engine.now, number, vec![input.clone()], None)?;
                    engine.core.set_affinity(number, id..id + 1, affinity.clone());
                    let task = TaskInfo {
                        affinity,
                        ..pending(id, input, engine.now)
                    };
                    let (watch, watcher) = TaskWatch::new(session_id, task, follows);
                    if follows {
                        engine
                            .routes
                            .of(number)
                            .watchers
                            .entry(id)
                            .or_default()
                            .push(watcher);
                    }
                    Ok(watch)
                };
                let submitted = submit();
                engine.after_commit(|_| drop(reply.send(submitted)));
            };
            engine.admit(number, sender, Box::new(admission));
        });
        answer.await.map_err(|_| stopping())?
    }

    pub async fn task(&self, session_id: &str, id: TaskId) -> Result<TaskInfo> {
        Ok(self.watch_task(session_id, id, false).await?.task)
    }

    /// The watcher is there before the store is read, so no change can fall between the two.
    pub async fn watch_task(&self, session_id: &str, id: TaskId, with_partials: bool) -> Result<TaskWatch> {
        let (mut watch, watcher) = TaskWatch::new(session_id.into(), pending(id, None, 0), with_partials);
        let name = session_id.to_owned();
        let caller = self.caller.clone();
        let enrol = move |engine: &mut Engine| {
            let number = engine.core.session_for(&caller, &name)?;
            let mut partial = None;
            if engine.core.is_unfinished(number, id) {
                let routes = engine.routes.of(number);
                let watchers = routes.watchers.entry(id).or_default();
                watchers.retain(|other| !other.finished.is_closed());
                watchers.push(watcher);
                partial = routes.latest_partials.get(&id).cloned();
            }
            Ok((
                number,
                partial,
                engine
                    .core
                    .running_tasks(number)
                    .find(|(running, _)| *running == id),
            ))
        };
        let (number, partial, running) = self.with_engine(enrol).await?;
        let found = self
            .store
            .read(move |store| store.tasks(number, id..id.saturating_add(1)))
            .await?
            .pop();
        let task = found.ok_or_else(|| no_such_task(session_id, id))?;
        let running_ids = running.iter().map(|(id, _)| *id).collect();
        watch.task = marked(task, &running_ids);
        watch.partial = partial;
        watch.is_cancelling = running.is_some_and(|(_, is_cancelled)| is_cancelled);
        Ok(watch)
    }

    pub async fn cancel_task(&self, session_id: &str, id: TaskId) -> Result<()> {
        self.task(session_id, id).await?;
        let session_id = session_id.to_owned();
        self.with_core(move |core, caller, now| {
            let number = core.session_for(caller, &session_id)?;
            core.cancel(now, number, id);
            Ok(())
        })
        .await
    }

    pub async fn withdraw_tasks(&self, session_id: String, ids: Vec<TaskId>) -> Result<Withdrawal> {
        if ids.len() > MAX_WITHDRAWN {
            let message = format!(
                "{} tasks cannot be withdrawn at once; the limit is {MAX_WITHDRAWN}",
                ids.len()
            );
            return Err(ErrorCode::TooLarge.error(message));
        }
        let ids = ids.into_iter().collect();
        self.with_core(move |core, caller, now| {
            let number = core.session_for(caller, &session_id)?;
            Ok(core.withdraw(now, number, &ids))
        })
        .await
    }

    /// The tasks that the session has now, in order, read a page at a time.
    pub async fn tasks(&self, session_id: String) -> Result<impl Stream<Item = Result<TaskInfo>> + use<>> {
        let info = self.session(session_id).await?;
        let number = info.number;
        let running = self.running_tasks(number).await?;
        let store = self.store.clone();
        let pages =
            futures_util::stream::try_unfold(1..info.counts.total() + 1, move |rest: Range<TaskId>| {
                let store = store.clone();
                async move {
                    let end = rest.end;
                    let page = store.read(move |store| store.tasks(number, rest)).await?;
                    let rest = page.last().map(|last| last.id + 1..end);
                    Result::<_>::Ok(
                        rest.map(|rest| (futures_util::stream::iter(page.into_iter().map(Ok)), rest)),
                    )
                }
            });
        Ok(pages.try_flatten().map_ok(move |task| marked(task, &running)))
    }

    pub(super) async fn running_tasks(&self, number: SessionNumber) -> Result<HashSet<TaskId>> {
        self.with_core(move |core, _, _| Ok(core.running_tasks(number).map(|(id, _)| id).collect()))
            .await
    }
}

/// The store does not know which tasks are running.
pub(super) fn marked(mut task: TaskInfo, running: &HashSet<TaskId>) -> TaskInfo {
    if running.contains(&task.id) && task.ended.is_none() {
        task.state = TaskState::Running;
    }
    task
}
