package link

import (
	"bytes"
	"maps"
	"slices"

	"flame/internal/fault"
	"flame/internal/lending"
	"flame/internal/packed"
	"flame/internal/pb/native"
)

const (
	batchTasks = 4096
	batchBytes = 1 << 20
	// What a lane may have unanswered. Beyond that, its producer waits.
	windowTasks = 5 * batchTasks
	windowBytes = 4 * batchBytes
	// Tasks that differ in affinity cannot share a batch, so batches may be small.
	windowBatches = 256
)

// A Ticket is a task's number within its lane, counted from 0. It is known before the manager gives an id.
type Ticket = uint64

type tickets struct {
	first, end Ticket
}

// overlap may be empty, with first at or above end.
func (t tickets) overlap(other tickets) tickets {
	return tickets{max(t.first, other.first), min(t.end, other.end)}
}

// A batch is consecutive tickets that are unanswered.
type batch struct {
	tickets
	lane     *Lane
	packed   []byte
	affinity [][]byte
	// number is 0 while the batch still gathers.
	number uint64
	// after is set when it is first sent: a task id below those that it can be given.
	after *uint64
	// toCancel are cancelled once they have ids.
	toCancel []tickets
}

// accepted is what a session's tasks are waiting for.
type accepted struct {
	spans      spans
	cancelling map[uint64]struct{}
}

// state is what is yet to be sent, accepted or finished. It does no I/O.
type state struct {
	lastNumber uint64
	// sealed are the unanswered batches that take no more tasks, by number.
	sealed map[uint64]*batch
	// due are the batches that this stream has yet to send. Only a lane's sole batch may still gather here.
	due     []*batch
	control []*native.FromClient
	// sessions are those with accepted tasks, by number.
	sessions map[uint64]*accepted
	// unfinished counts tasks. While there are any, an instance lends its CPU to them.
	unfinished uint64
}

func newState() state {
	return state{sealed: map[uint64]*batch{}, sessions: map[uint64]*accepted{}}
}

func (l *Lane) hasRoom() bool {
	unanswered := l.next - l.firstUnanswered()
	return unanswered < windowTasks && l.bytes < windowBytes && len(l.batches) < windowBatches
}

func (l *Lane) firstUnanswered() Ticket {
	if len(l.batches) == 0 {
		return l.next
	}
	return l.batches[0].first
}

func (l *Lane) gathering() *batch {
	if last := len(l.batches) - 1; last >= 0 && l.batches[last].number == 0 {
		return l.batches[last]
	}
	return nil
}

// submit adds a task. A part-filled batch goes only when nothing is unanswered, so one forms during each commit.
func (s *state) submit(lane *Lane, input []byte, affinity [][]byte) {
	open := lane.gathering()
	if open != nil && !slices.EqualFunc(open.affinity, affinity, bytes.Equal) {
		s.seal(open)
		open = nil
	}
	if open == nil {
		open = &batch{tickets: tickets{lane.next, lane.next}, lane: lane, affinity: affinity}
		lane.batches = append(lane.batches, open)
		if len(lane.batches) == 1 {
			s.due = append(s.due, open)
		}
	}
	before := len(open.packed)
	open.packed = packed.AppendPayload(open.packed, input)
	lane.bytes += len(open.packed) - before
	lane.next++
	open.end++
	s.unfinished++
	if s.unfinished == 1 {
		lending.Begin()
	}
	if open.end-open.first == batchTasks || len(open.packed) >= batchBytes {
		s.seal(open)
	}
}

func (s *state) seal(b *batch) {
	s.lastNumber++
	b.number = s.lastNumber
	s.sealed[b.number] = b
	// A lane's sole batch is due already.
	if len(b.lane.batches) > 1 {
		s.due = append(s.due, b)
	}
}

// cancel goes from the last task to the first, so that stopping one does not start another of them.
func (s *state) cancel(lane *Lane, wanted tickets) {
	for _, b := range lane.batches {
		if overlap := wanted.overlap(b.tickets); overlap.first < overlap.end {
			b.toCancel = append(b.toCancel, overlap)
		}
	}
	session := s.sessions[lane.session]
	if session == nil {
		return
	}
	for _, span := range slices.Backward(session.spans) {
		if span.lane != lane {
			continue
		}
		overlap := wanted.overlap(span.tickets())
		for end := overlap.end; end > overlap.first; end-- {
			task := end - 1 + span.offset
			if _, asked := session.cancelling[task]; !asked {
				session.cancelling[task] = struct{}{}
				s.queueCancel(lane.session, task)
			}
		}
	}
}

func (s *state) queueCancel(session, task uint64) {
	cancel := &native.Cancel{Session: session, Task: task}
	s.control = append(s.control, &native.FromClient{Message: &native.FromClient_Cancel{Cancel: cancel}})
}

// beginStream queues all that a manager with no memory of this client needs to hear.
func (s *state) beginStream() {
	s.control = nil
	for sessionNumber, session := range s.sessions {
		follow := &native.Follow{Session: sessionNumber}
		for _, span := range session.spans {
			follow.Tasks = append(follow.Tasks, &native.Span{First: span.first, End: span.end})
		}
		s.control = append(s.control, &native.FromClient{Message: &native.FromClient_Follow{Follow: follow}})
		cancelling := slices.Sorted(maps.Keys(session.cancelling))
		for _, task := range slices.Backward(cancelling) {
			s.queueCancel(sessionNumber, task)
		}
	}
	s.due = slices.DeleteFunc(s.due, func(b *batch) bool { return b.number != 0 })
	for _, number := range slices.Sorted(maps.Keys(s.sealed)) {
		s.due = append(s.due, s.sealed[number])
	}
}

func (s *state) hasMessage() bool {
	return len(s.control)+len(s.due) > 0
}

// nextMessage gives nil if there is nothing to send.
func (s *state) nextMessage() *native.FromClient {
	if len(s.control) > 0 {
		return popFront(&s.control)
	}
	if len(s.due) == 0 {
		return nil
	}
	b := popFront(&s.due)
	if b.number == 0 {
		s.seal(b)
	}
	submit := &native.Submit{
		Session:     b.lane.session,
		Batch:       b.number,
		Packed:      b.packed,
		Affinity:    b.affinity,
		ResentAfter: b.after,
	}
	if b.after == nil {
		b.after = new(b.lane.lastTask)
	}
	return &native.FromClient{Message: &native.FromClient_Submit{Submit: submit}}
}

func popFront[T any](queue *[]*T) *T {
	front := (*queue)[0]
	(*queue)[0] = nil
	*queue = (*queue)[1:]
	return front
}

// answer resolves a batch: its tasks have ids from first, or were refused with err.
func (s *state) answer(number, first uint64, err error) {
	b := s.sealed[number]
	if b == nil {
		return
	}
	delete(s.sealed, number)
	lane := b.lane
	count := b.end - b.first
	lane.batches = slices.DeleteFunc(lane.batches, func(other *batch) bool { return other == b })
	lane.bytes -= len(b.packed)
	if open := lane.gathering(); open != nil && len(lane.batches) == 1 {
		s.due = append(s.due, open)
	}
	if err != nil {
		s.deliver(lane, Delivery{First: b.first, Count: count, Err: err})
		return
	}
	if s.sessions[lane.session] == nil {
		s.sessions[lane.session] = &accepted{cancelling: map[uint64]struct{}{}}
	}
	s.sessions[lane.session].spans.add(span{first: first, end: first + count, lane: lane, offset: first - b.first})
	lane.lastTask = first + count - 1
	for _, wanted := range b.toCancel {
		s.cancel(lane, wanted)
	}
}

// finish delivers outcomes. Those delivered before are in no span, so a repeat is dropped.
func (s *state) finish(sessionNumber, first uint64, outcomes []packed.Outcome) {
	session := s.sessions[sessionNumber]
	if session == nil {
		return
	}
	for _, span := range session.spans.take(first, first+uint64(len(outcomes))) {
		for task := span.first; len(session.cancelling) > 0 && task < span.end; task++ {
			delete(session.cancelling, task)
		}
		delivery := span.delivery()
		delivery.outcomes = outcomes[span.first-first : span.end-first]
		s.deliver(span.lane, delivery)
	}
	if len(session.spans) == 0 {
		delete(s.sessions, sessionNumber)
	}
}

func (s *state) failAccepted(sessionNumber uint64, err error) {
	session := s.sessions[sessionNumber]
	if session == nil {
		return
	}
	delete(s.sessions, sessionNumber)
	for _, span := range session.spans {
		delivery := span.delivery()
		delivery.Err = err
		s.deliver(span.lane, delivery)
	}
}

func (s *state) failAll(err error) {
	// Answering a lane's last sealed batch makes its gathering one due.
	for len(s.sealed)+len(s.due) > 0 {
		for len(s.due) > 0 {
			b := popFront(&s.due)
			if b.number == 0 {
				s.seal(b)
			}
		}
		for number := range s.sealed {
			s.answer(number, 0, err)
		}
	}
	for sessionNumber := range s.sessions {
		s.failAccepted(sessionNumber, err)
	}
	s.control = nil
}

// deliver takes the CPU back first, so that the waiting task does not carry on without it.
func (s *state) deliver(lane *Lane, delivery Delivery) {
	s.unfinished -= delivery.Count
	if s.unfinished == 0 {
		lending.End()
	}
	lane.deliver(delivery)
}

func errorOf(failure *native.Failure) error {
	return fault.New(fault.Code(failure.GetCode()), failure.GetMessage())
}
