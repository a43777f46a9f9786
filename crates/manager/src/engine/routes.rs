//! Who is waiting for what in each open session.

use std::collections::{BTreeSet, HashMap, VecDeque};

use std::sync::Weak;

use bytes::Bytes;
use flame_core::{Event, Millis, Notice, Outcome, Run, SessionNumber, TaskId};
use flame_wire::native::{self, to_client::Message};
use rangemap::RangeMap;
use tokio::sync::{mpsc, oneshot};

use super::Engine;
use super::clients::ClientId;

#[derive(Default)]
pub(crate) struct Routes(HashMap<SessionNumber, SessionRoutes>);

#[derive(Default)]
pub(crate) struct SessionRoutes {
    /// The native client that each unfinished task belongs to.
    pub submitters: RangeMap<TaskId, ClientId>,
    pub log_listeners: BTreeSet<ClientId>,
    pub watchers: HashMap<TaskId, Vec<Watcher>>,
    /// What each running task last yielded, for those who start to watch it later.
    pub latest_partials: HashMap<TaskId, Bytes>,
    /// Submissions that wait, in order, for the session to have room.
    waiting: VecDeque<(Weak<()>, Admission)>,
}

/// Submits a batch, once its session has room.
pub(crate) type Admission = Box<dyn FnOnce(&mut Engine) + Send>;

/// Someone following one task.
pub(crate) struct Watcher {
    pub running: Option<oneshot::Sender<()>>,
    pub partials: Option<mpsc::Sender<Bytes>>,
    pub finished: oneshot::Sender<(Millis, Outcome)>,
}

impl Routes {
    /// Only for an open session, since routes are dropped when it closes.
    pub fn of(&mut self, session: SessionNumber) -> &mut SessionRoutes {
        self.0.entry(session).or_default()
    }

    pub fn get(&mut self, session: SessionNumber) -> Option<&mut SessionRoutes> {
        self.0.get_mut(&session)
    }

    pub fn forget(&mut self, session: SessionNumber) {
        self.0.remove(&session);
    }
}

impl Engine {
    /// Holding a submission back is what slows its producer. It is dropped if its `sender` goes away
    /// meanwhile.
    pub fn admit(&mut self, session: SessionNumber, sender: Weak<()>, admission: Admission) {
        if self.core.is_full(session)
            || self
                .routes
                .get(session)
                .is_some_and(|routes| !routes.waiting.is_empty())
        {
            let waiting = &mut self.routes.of(session).waiting;
            if waiting.len() < 64 || waiting.len().is_power_of_two() {
                waiting.retain(|(sender, _)| sender.strong_count() > 0);
            }
            waiting.push_back((sender, admission));
        } else {
            admission(self);
        }
    }

    pub fn admit_waiting(&mut self, session: SessionNumber) {
        while !self.core.is_full(session)
            && let Some((_, admission)) = self
                .routes
                .get(session)
                .and_then(|routes| routes.waiting.pop_front())
        {
            admission(self);
        }
    }

    pub fn deliver(&mut self, session: SessionNumber, outcomes: &Run<Outcome>, at: Millis) {
        let Some(routes) = self.routes.get(session) else {
            return;
        };
        let all = outcomes.first..outcomes.end();
        for (submitted, client) in routes.submitters.overlapping(&all) {
            let first = submitted.start.max(all.start);
            let end = submitted.end.min(all.end);
            let part = &outcomes.items[(first - all.start) as usize..(end - all.start) as usize];
            self.clients.send(
                *client,
                session,
                Message::Outcomes(native::Run::pack(first, part)),
            );
        }
        routes.submitters.remove(all.clone());
        routes.latest_partials.retain(|task, _| !all.contains(task));
        if !routes.watchers.is_empty() {
            for (task, outcome) in all.zip(&outcomes.items) {
                for watcher in routes.watchers.remove(&task).into_iter().flatten() {
                    let _ = watcher.finished.send((at, outcome.clone()));
                }
            }
        }
    }

    pub fn announce(&mut self, notice: Notice) {
        match notice {
            Notice::Orphaned { prefix, min_age } => {
                self.after_commit(move |engine| drop(engine.orphans.try_send((prefix, min_age))));
            }
            Notice::Resumed(session) => self.admit_waiting(session),
            Notice::Running { session, task } => {
                let watchers = self
                    .routes
                    .get(session)
                    .and_then(|routes| routes.watchers.get_mut(&task));
                for running in watchers
                    .into_iter()
                    .flatten()
                    .filter_map(|watcher| watcher.running.take())
                {
                    let _ = running.send(());
                }
            }
            Notice::Event { session, event } => {
                tracing::warn!("{}", event.message);
                if event.code != Event::DOES_NOT_FIT {
                    return;
                }
                let Some(routes) = self.routes.get(session) else {
                    return;
                };
                for client in routes
                    .submitters
                    .iter()
                    .map(|(_, client)| *client)
                    .collect::<BTreeSet<_>>()
                {
                    self.clients
                        .send(client, session, Message::Warning(event.message.clone()));
                }
            }
        }
    }

    pub fn pass_on_partial(&mut self, session: SessionNumber, partial: native::Partial) {
        if !self.core.is_unfinished(session, partial.task) {
            return;
        }
        let routes = self.routes.of(session);
        for watcher in routes.watchers.get(&partial.task).into_iter().flatten() {
            if let Some(partials) = &watcher.partials {
                let _ = partials.try_send(partial.data.clone());
            }
        }
        routes.latest_partials.insert(partial.task, partial.data.clone());
        if let Some(client) = routes.submitters.get(&partial.task) {
            self.clients
                .send_if_keeping_up(*client, session, Message::Partial(partial));
        }
    }

    pub fn pass_on_log(&mut self, session: SessionNumber, log: &native::Log) {
        for client in self
            .routes
            .get(session)
            .iter()
            .flat_map(|routes| &routes.log_listeners)
        {
            self.clients
                .send_if_keeping_up(*client, session, Message::Log(log.clone()));
        }
    }
}
