//! The link's bookkeeping: what is yet to be sent, accepted or finished. It does no I/O.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::Range;
use std::task::{Poll, Waker};

use bytes::Bytes;
use flame_core::{Error, ErrorCode, Outcome, Result, SessionInfo, SessionNumber, TaskId, packed};
use flame_wire::native::from_client::Message;
use flame_wire::native::{self, Cancel, ClientHello, Follow, Span, Submit, ToClient, to_client};
use rangemap::RangeMap;

use super::{Delivery, Sink, Ticket};
use crate::service::lending::Lending;

const BATCH_TASKS: u64 = 4096;
const BATCH_BYTES: usize = 1 << 20;
/// Full batches, or their bytes, that a lane may have unanswered. Beyond that, its producer waits.
const WINDOW: usize = 4;

pub type LaneId = u64;

/// Consecutive tickets that were sent, or are about to be.
struct Batch {
    number: u64,
    tickets: Range<Ticket>,
    packed: Bytes,
    affinity: Vec<Bytes>,
    /// The last stream that it went out on.
    sent_on: Option<u64>,
}

struct LaneState {
    session: SessionNumber,
    session_id: String,
    logs: bool,
    sink: Sink,
    is_closed: bool,
    /// The inputs of the tickets in `gathered`, which are in no batch yet.
    gathering: Vec<u8>,
    gathered: Range<Ticket>,
    /// The keys that those share.
    affinity: Vec<Bytes>,
    batches: VecDeque<Batch>,
    /// The highest id that the manager gave this lane.
    last_task: TaskId,
    cancel_when_accepted: BTreeSet<Ticket>,
    unfinished: u64,
}

/// Which lane accepted tasks belong to. A task's id less `offset` is its ticket.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Source {
    lane: LaneId,
    offset: u64,
}

#[derive(Default)]
pub struct State {
    client: u64,
    /// Counts the streams opened.
    pub stream: u64,
    lanes: BTreeMap<LaneId, LaneState>,
    last_number: u64,
    /// The lane of each unanswered batch.
    batch_lanes: HashMap<u64, LaneId>,
    accepted: HashMap<SessionNumber, RangeMap<TaskId, Source>>,
    cancelling: BTreeSet<(SessionNumber, TaskId)>,
    control: VecDeque<Message>,
    /// Lanes that may have something to send.
    due: BTreeSet<LaneId>,
    waker: Option<Waker>,
    unfinished: u64,
    /// Inside an instance, a task with unfinished tasks of its own lends its CPU to them.
    lending: Option<Lending>,
    has_failed: Option<Error>,
}

impl State {
    pub fn new(client: u64) -> Self {
        Self {
            client,
            ..Self::default()
        }
    }

    pub fn has_work(&self) -> bool {
        self.unfinished > 0
    }

    pub fn open_lane(&mut self, session: &SessionInfo, logs: bool, sink: Sink) -> LaneId {
        self.last_number += 1;
        let lane = LaneState {
            session: session.number,
            session_id: session.id.clone(),
            logs,
            sink,
            is_closed: false,
            gathering: Vec::new(),
            gathered: 0..0,
            affinity: Vec::new(),
            batches: VecDeque::new(),
            last_task: 0,
            cancel_when_accepted: BTreeSet::new(),
            unfinished: 0,
        };
        self.lanes.insert(self.last_number, lane);
        if logs {
            self.send(Message::Follow(Follow {
                session: session.number.0,
                tasks: Vec::new(),
                logs,
            }));
        }
        self.last_number
    }

    pub fn close_lane(&mut self, id: LaneId) {
        if let Some(lane) = self.lanes.get_mut(&id) {
            lane.is_closed = true;
        }
        self.count_finished(id, 0);
    }

    pub fn has_room(&self, id: LaneId) -> bool {
        self.lanes.get(&id).is_none_or(|lane| {
            lane.batches.len() <= WINDOW
                && lane.batches.iter().map(|it| it.packed.len()).sum::<usize>() < WINDOW * BATCH_BYTES
        })
    }

    /// A batch has one set of keys, so a change ends the one that is gathering.
    pub fn set_affinity(&mut self, id: LaneId, keys: &[Bytes]) {
        if self.lanes.get(&id).is_some_and(|lane| lane.affinity != keys) {
            self.seal(id);
            if let Some(lane) = self.lanes.get_mut(&id) {
                lane.affinity = keys.into();
            }
        }
    }

    pub fn submit(&mut self, id: LaneId, input: Option<&[u8]>) -> Result<Ticket> {
        if let Some(error) = &self.has_failed {
            return Err(error.clone());
        }
        let lane = self.lanes.get_mut(&id).ok_or_else(client_closed)?;
        let ticket = lane.gathered.end;
        packed::put_payload(&mut lane.gathering, input);
        lane.gathered.end += 1;
        lane.unfinished += 1;
        self.unfinished += 1;
        self.lending.get_or_insert_with(Lending::begin);
        if lane.gathered.end - lane.gathered.start == BATCH_TASKS || lane.gathering.len() >= BATCH_BYTES {
            self.seal(id);
        } else if lane.batches.is_empty() && lane.gathered.start == ticket {
            self.due.insert(id);
        }
        Ok(ticket)
    }

    pub fn take_waker_if_due(&mut self) -> Option<Waker> {
        let has_nothing_to_send = self.due.is_empty() && self.control.is_empty();
        if has_nothing_to_send {
            None
        } else {
            self.waker.take()
        }
    }

    pub fn cancel(&mut self, id: LaneId, ticket: Ticket) {
        let Some(lane) = self.lanes.get_mut(&id) else {
            return;
        };
        if ticket >= lane.first_unanswered() {
            lane.cancel_when_accepted.insert(ticket);
            return;
        }
        let session = lane.session;
        if let Some(task) = self.task_of(id, ticket) {
            self.cancel_task(session, task);
        }
    }

    /// The id of a ticket's task, from when it is accepted until its outcome arrives.
    pub fn task_of(&self, id: LaneId, ticket: Ticket) -> Option<TaskId> {
        let accepted = self.accepted.get(&self.lanes.get(&id)?.session)?;
        accepted.iter().find_map(|(tasks, source)| {
            let task = ticket.wrapping_add(source.offset);
            (source.lane == id && tasks.contains(&task)).then_some(task)
        })
    }

    /// Each lane that has unanswered tickets, with the end of them.
    pub fn unanswered(&self, session: Option<SessionNumber>) -> Vec<(LaneId, Ticket)> {
        let lanes = self
            .lanes
            .iter()
            .filter(|(_, lane)| session.is_none_or(|number| number == lane.session));
        lanes
            .map(|(id, lane)| (*id, lane.gathered.end))
            .filter(|(id, end)| !self.is_answered_below(*id, *end))
            .collect()
    }

    pub fn is_answered_below(&self, id: LaneId, end: Ticket) -> bool {
        self.lanes
            .get(&id)
            .is_none_or(|lane| lane.first_unanswered() >= end)
    }

    /// Queues all that a manager with no memory of this client needs to hear.
    pub fn begin_stream(&mut self) -> u64 {
        self.stream += 1;
        wake(&mut self.waker);
        self.control = VecDeque::from([Message::Hello(ClientHello { client: self.client })]);
        for lane in self.lanes.values().filter(|lane| lane.logs) {
            self.control.push_back(Message::Follow(Follow {
                session: lane.session.0,
                tasks: Vec::new(),
                logs: true,
            }));
        }
        for (session, sources) in &self.accepted {
            let tasks = sources
                .iter()
                .map(|(tasks, _)| Span {
                    first: tasks.start,
                    end: tasks.end,
                })
                .collect();
            self.control.push_back(Message::Follow(Follow {
                session: session.0,
                tasks,
                logs: false,
            }));
        }
        let cancels = self.cancelling.iter().map(|(session, task)| {
            Message::Cancel(Cancel {
                session: session.0,
                task: *task,
            })
        });
        self.control.extend(cancels);
        self.due = self.lanes.keys().copied().collect();
        self.stream
    }

    pub fn next_message(&mut self, waker: &Waker) -> Poll<Message> {
        if let Some(message) = self.control.pop_front() {
            return Poll::Ready(message);
        }
        while let Some(&id) = self.due.first() {
            // A part-filled batch goes only when nothing is unanswered, so one forms during each commit.
            if self
                .lanes
                .get(&id)
                .is_some_and(|lane| lane.batches.is_empty() && !lane.gathered.is_empty())
            {
                self.seal(id);
            }
            if let Some(lane) = self.lanes.get_mut(&id)
                && let Some(batch) = lane
                    .batches
                    .iter_mut()
                    .find(|batch| batch.sent_on != Some(self.stream))
            {
                let resent_after = batch.sent_on.replace(self.stream).map(|_| lane.last_task);
                let packed = batch.packed.clone();
                return Poll::Ready(Message::Submit(Submit {
                    session: lane.session.0,
                    batch: batch.number,
                    packed,
                    affinity: batch.affinity.clone(),
                    resent_after,
                }));
            }
            self.due.remove(&id);
        }
        self.waker = Some(waker.clone());
        Poll::Pending
    }

    /// Says whether a batch was answered.
    pub fn receive(&mut self, ToClient { session, message }: ToClient) -> bool {
        let session = SessionNumber(session);
        match message {
            Some(to_client::Message::Accepted(accepted)) => {
                return self.answer(accepted.batch, Ok(accepted.first));
            }
            Some(to_client::Message::Refused(refused)) => {
                return self.answer(refused.batch, Err(refused.failure.unwrap_or_default().into()));
            }
            Some(to_client::Message::Outcomes(run)) => self.finish(session, run),
            Some(to_client::Message::Partial(mut partial)) => {
                let source = self
                    .accepted
                    .get(&session)
                    .and_then(|sources| sources.get(&partial.task));
                if let Some((lane, source)) =
                    source.and_then(|source| Some((self.lanes.get_mut(&source.lane)?, source)))
                {
                    partial.task = partial.task.wrapping_sub(source.offset);
                    (lane.sink)(Delivery::Partial(partial));
                }
            }
            Some(to_client::Message::Log(log)) => {
                if let Some(lane) = self
                    .lanes
                    .values_mut()
                    .find(|lane| lane.logs && lane.session == session)
                {
                    (lane.sink)(Delivery::Log(log.into_chunk(&lane.session_id)));
                }
            }
            Some(to_client::Message::Warning(warning)) => eprintln!("flame: {warning}"),
            Some(to_client::Message::Gone(failure)) => self.fail_accepted(session, &failure.into()),
            None => {}
        }
        false
    }

    /// With `Cancelled`, the client is gone and nothing more can be submitted.
    pub fn fail_all(&mut self, error: &Error) {
        self.has_failed = (error.code == ErrorCode::Cancelled).then(|| error.clone());
        for id in self.lanes.keys().copied().collect::<Vec<_>>() {
            self.seal(id);
        }
        for batch in self.batch_lanes.keys().copied().collect::<Vec<_>>() {
            self.answer(batch, Err(error.clone()));
        }
        for session in self.accepted.keys().copied().collect::<Vec<_>>() {
            self.fail_accepted(session, error);
        }
    }

    fn send(&mut self, message: Message) {
        self.control.push_back(message);
        wake(&mut self.waker);
    }

    fn cancel_task(&mut self, session: SessionNumber, task: TaskId) {
        if self.cancelling.insert((session, task)) {
            self.send(Message::Cancel(Cancel {
                session: session.0,
                task,
            }));
        }
    }

    fn seal(&mut self, id: LaneId) {
        let Some(lane) = self.lanes.get_mut(&id).filter(|lane| !lane.gathered.is_empty()) else {
            return;
        };
        self.last_number += 1;
        let tickets = lane.gathered.clone();
        let packed = std::mem::take(&mut lane.gathering).into();
        lane.gathered.start = lane.gathered.end;
        lane.batches.push_back(Batch {
            number: self.last_number,
            tickets,
            packed,
            affinity: lane.affinity.clone(),
            sent_on: None,
        });
        self.batch_lanes.insert(self.last_number, id);
        self.due.insert(id);
    }

    fn answer(&mut self, number: u64, first: Result<TaskId>) -> bool {
        let Some(id) = self.batch_lanes.remove(&number) else {
            return false;
        };
        let Some(lane) = self.lanes.get_mut(&id) else {
            return false;
        };
        let at = lane.batches.iter().position(|batch| batch.number == number);
        let Some(Batch { tickets, .. }) = at.and_then(|at| lane.batches.remove(at)) else {
            return false;
        };
        let session = lane.session;
        let count = tickets.end - tickets.start;
        let to_cancel: Vec<_> = lane
            .cancel_when_accepted
            .extract_if(tickets.clone(), |_| true)
            .collect();
        if lane.batches.is_empty() && !lane.gathered.is_empty() {
            self.due.insert(id);
            wake(&mut self.waker);
        }
        match first {
            Ok(first) => {
                let source = Source {
                    lane: id,
                    offset: first.wrapping_sub(tickets.start),
                };
                lane.last_task = first + count - 1;
                self.accepted
                    .entry(session)
                    .or_default()
                    .insert(first..first + count, source);
                for ticket in to_cancel {
                    self.cancel_task(session, ticket.wrapping_add(source.offset));
                }
            }
            Err(error) => self.deliver(id, count, Delivery::Failed(tickets, error)),
        }
        true
    }

    /// Outcomes that were delivered before are no longer in `accepted`, so a repeat is dropped here.
    fn finish(&mut self, session: SessionNumber, run: native::Run) {
        let run = match run.unpack::<Outcome>() {
            Ok(run) => run,
            Err(error) => return self.fail_accepted(session, &error),
        };
        if run.items.is_empty() {
            return;
        }
        let Some(sources) = self.accepted.get_mut(&session) else {
            return;
        };
        let all = run.first..run.end();
        let parts: Vec<_> = sources
            .overlapping(&all)
            .map(|(tasks, source)| (tasks.start.max(all.start)..tasks.end.min(all.end), *source))
            .collect();
        sources.remove(all.clone());
        if sources.is_empty() {
            self.accepted.remove(&session);
        }
        while let Some(&ended) = self
            .cancelling
            .range((session, all.start)..(session, all.end))
            .next()
        {
            self.cancelling.remove(&ended);
        }
        let mut outcomes = run.items.into_iter();
        let mut next = all.start;
        for (tasks, source) in parts {
            let count = tasks.end - tasks.start;
            let part = outcomes
                .by_ref()
                .skip((tasks.start - next) as usize)
                .take(count as usize)
                .collect();
            next = tasks.end;
            self.deliver(
                source.lane,
                count,
                Delivery::Outcomes(tasks.start.wrapping_sub(source.offset), part),
            );
        }
    }

    fn fail_accepted(&mut self, session: SessionNumber, error: &Error) {
        self.cancelling.retain(|(other, _)| *other != session);
        for (tasks, source) in self.accepted.remove(&session).into_iter().flatten() {
            let tickets = tasks.start.wrapping_sub(source.offset)..tasks.end.wrapping_sub(source.offset);
            self.deliver(
                source.lane,
                tasks.end - tasks.start,
                Delivery::Failed(tickets, error.clone()),
            );
        }
    }

    /// The CPU is taken back first, so that the waiting task does not carry on without it.
    fn deliver(&mut self, id: LaneId, count: u64, delivery: Delivery) {
        self.unfinished -= count;
        if self.unfinished == 0 {
            self.lending = None;
        }
        if let Some(lane) = self.lanes.get_mut(&id) {
            (lane.sink)(delivery);
        }
        self.count_finished(id, count);
    }

    /// A closed lane goes with its last unfinished task.
    fn count_finished(&mut self, id: LaneId, finished: u64) {
        let Some(lane) = self.lanes.get_mut(&id) else {
            return;
        };
        lane.unfinished -= finished;
        if lane.is_closed && lane.unfinished == 0 {
            self.lanes.remove(&id);
        }
    }
}

impl LaneState {
    fn first_unanswered(&self) -> Ticket {
        self.batches
            .front()
            .map_or(self.gathered.start, |batch| batch.tickets.start)
    }
}

/// Tells the transport, if it is waiting, that there is something to send.
fn wake(transport: &mut Option<Waker>) {
    if let Some(waker) = transport.take() {
        waker.wake();
    }
}

pub fn client_closed() -> Error {
    ErrorCode::Cancelled.error("the client was closed before the task's result arrived")
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    fn lane() -> (State, LaneId, mpsc::Receiver<Delivery>) {
        let mut state = State::new(7);
        let (sender, deliveries) = mpsc::channel();
        let session = SessionInfo {
            number: SessionNumber(1),
            ..Default::default()
        };
        let id = state.open_lane(
            &session,
            false,
            Box::new(move |delivery| drop(sender.send(delivery))),
        );
        state.begin_stream();
        assert!(matches!(sent(&mut state)[..], [Message::Hello(_)]));
        (state, id, deliveries)
    }

    fn sent(state: &mut State) -> Vec<Message> {
        std::iter::from_fn(|| {
            if let Poll::Ready(message) = state.next_message(Waker::noop()) {
                Some(message)
            } else {
                None
            }
        })
        .collect()
    }

    fn hear(state: &mut State, message: to_client::Message) {
        state.receive(ToClient {
            session: 1,
            message: Some(message),
        });
    }

    fn accept(state: &mut State, message: &Message, first: TaskId) {
        let Message::Submit(submit) = message else {
            panic!("{message:?}")
        };
        hear(
            state,
            to_client::Message::Accepted(native::Accepted {
                batch: submit.batch,
                first,
            }),
        );
    }

    #[test]
    fn one_task_goes_at_once_and_the_next_gather_until_it_is_answered() {
        let (mut state, id, _deliveries) = lane();
        state.submit(id, Some(b"a")).unwrap();
        let first = sent(&mut state);
        state.submit(id, Some(b"b")).unwrap();
        state.submit(id, None).unwrap();
        assert!(sent(&mut state).is_empty());
        accept(&mut state, &first[0], 1);
        assert!(
            matches!(&sent(&mut state)[..], [Message::Submit(submit)] if submit.packed == b"\x02b\0"[..])
        );
    }

    #[test]
    fn a_new_stream_follows_resends_and_cancels_again_and_delivers_once() {
        let (mut state, id, deliveries) = lane();
        state.submit(id, None).unwrap();
        state.cancel(id, 0);
        let first = sent(&mut state);
        accept(&mut state, &first[0], 10);
        state.submit(id, None).unwrap();
        assert!(matches!(
            &sent(&mut state)[..],
            [Message::Cancel(Cancel { task: 10, .. }), Message::Submit(_)]
        ));

        state.begin_stream();
        let again = sent(&mut state);
        let [
            Message::Hello(_),
            Message::Follow(follow),
            Message::Cancel(_),
            Message::Submit(submit),
        ] = &again[..]
        else {
            panic!("{again:?}")
        };
        assert_eq!(
            (&follow.tasks[..], submit.resent_after),
            (&[Span { first: 10, end: 11 }][..], Some(10))
        );
        accept(&mut state, &again[3], 12);
        let outcomes: Vec<_> = ["a", "not ours", "b"]
            .map(|text| Outcome::success(Some(text.into())))
            .into();
        for _ in 0..2 {
            hear(
                &mut state,
                to_client::Message::Outcomes(native::Run::pack(10, &outcomes)),
            );
        }
        let delivered: Vec<_> = deliveries.try_iter().collect();
        let [Delivery::Outcomes(0, a), Delivery::Outcomes(1, b)] = &delivered[..] else {
            panic!("{delivered:?}")
        };
        assert_eq!((&a[..], &b[..]), (&outcomes[..1], &outcomes[2..]));
        assert!(!state.has_work());
    }

    #[test]
    fn an_unanswered_producer_is_stopped() {
        let (mut state, id, _deliveries) = lane();
        let submitted = std::iter::from_fn(|| state.has_room(id).then(|| state.submit(id, None)))
            .take(100_000)
            .count();
        assert_eq!(submitted as u64, BATCH_TASKS * (WINDOW as u64 + 1));
    }
}
