package flame

import (
	"context"

	"flame/internal/link"
	"flame/internal/packed"
)

// Task is a submitted task.
type Task struct {
	lane   *link.Lane
	ticket link.Ticket
	done   chan struct{}
	output []byte
	err    error
}

// Submit queues a task, and waits only if the cluster is behind. Tasks start in the order submitted.
// The input is copied, and nil stands for none. With affinity keys, the task prefers an instance
// that has published them. The context limits only this call.
func (s *Session) Submit(ctx context.Context, input []byte, affinity ...string) (*Task, error) {
	affinityKeys, err := packed.AffinityKeys(affinity)
	if err != nil {
		return nil, err
	}
	task := &Task{lane: s.lane, done: make(chan struct{})}
	err = s.lane.Submit(ctx, input, affinityKeys, func(ticket link.Ticket) {
		task.ticket = ticket
		s.waiting[ticket] = task
	})
	if err != nil {
		return nil, err
	}
	return task, nil
}

// Flush waits until every task given to [Session.Submit] so far is durable, or has its error.
func (s *Session) Flush(ctx context.Context) error {
	return s.lane.Flush(ctx)
}

// Run submits a task and waits for its output. If the context ends first, the task is cancelled.
func (s *Session) Run(ctx context.Context, input []byte, affinity ...string) ([]byte, error) {
	task, err := s.Submit(ctx, input, affinity...)
	if err != nil {
		return nil, err
	}
	output, err := task.Wait(ctx)
	if ctx.Err() != nil {
		task.Cancel()
	}
	return output, err
}

// Run is [Session.Run] with the input and output as JSON.
func Run[O any](ctx context.Context, session *Session, input any, affinity ...string) (O, error) {
	payload, err := packed.Encode(input)
	if err == nil {
		payload, err = session.Run(ctx, payload, affinity...)
	}
	return decoded[O](payload, err)
}

func decoded[O any](payload []byte, err error) (output O, _ error) {
	if err != nil {
		return output, err
	}
	return packed.Decode[O](payload)
}

func (s *Session) resolve(delivery link.Delivery) {
	for ticket := delivery.First; ticket < delivery.First+delivery.Count; ticket++ {
		task := s.waiting[ticket]
		delete(s.waiting, ticket)
		task.output, task.err = delivery.Result(ticket)
		close(task.done)
	}
}

// Done is closed once the task has its result.
func (t *Task) Done() <-chan struct{} {
	return t.done
}

// Wait gives the task's output, which is nil if it has none. If the context ends first, the task goes on.
func (t *Task) Wait(ctx context.Context) ([]byte, error) {
	select {
	case <-t.done:
	case <-ctx.Done():
	}
	// A result wins over a context that has ended too.
	select {
	case <-t.done:
		return t.output, t.err
	default:
		return nil, ctx.Err()
	}
}

// Cancel asks that the task be stopped. It then ends with [ErrCancelled], unless it finished first.
func (t *Task) Cancel() {
	t.lane.Cancel(t.ticket, t.ticket+1)
}
