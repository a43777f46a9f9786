package flame

import (
	"context"
	"iter"
	"sync"

	"flame/internal/link"
	"flame/internal/packed"
)

const (
	// Tasks whose results have not been taken, and roughly the bytes that those results may come to.
	maxInFlight    = 1 << 16
	minInFlight    = 16
	maxResultBytes = 64 << 20
	// Until a result shows how large they are.
	firstInFlight = 1024
)

// Map runs a task for each input, and yields the results in order. It takes inputs only as results
// are taken, so they may be endless. Both happen on the caller's goroutine, so no result is yielded
// while the inputs block.
//
// A task that fails is one error among the results. Any other error is the last result: the context
// ended, an input is too large, or the session is closed or out of reach. Ending early, for that
// reason or by leaving the loop, cancels the unfinished tasks.
func (s *Session) Map(ctx context.Context, inputs iter.Seq[[]byte]) iter.Seq2[[]byte, error] {
	return mapped(ctx, s, inputs, func(input []byte) ([]byte, error) { return input, nil })
}

// Map is [Session.Map] with the inputs and outputs as JSON.
func Map[O, I any](ctx context.Context, session *Session, inputs iter.Seq[I]) iter.Seq2[O, error] {
	return func(yield func(O, error) bool) {
		for payload, err := range mapped(ctx, session, inputs, func(input I) ([]byte, error) { return packed.Encode(input) }) {
			if !yield(decoded[O](payload, err)) {
				return
			}
		}
	}
}

func mapped[I any](
	ctx context.Context, session *Session, inputs iter.Seq[I], encode func(I) ([]byte, error),
) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		results := &orderer{arrival: make(chan struct{}, 1), early: map[link.Ticket]link.Delivery{}, window: firstInFlight}
		lane := session.client.link.Lane(session.key, results.receive)
		defer func() { lane.Cancel(results.taken, results.submitted) }()

		var refusal error
		for input := range inputs {
			var payload []byte
			if payload, refusal = encode(input); refusal == nil {
				refusal = lane.Submit(ctx, payload, nil, nil)
			}
			if refusal != nil {
				break
			}
			if results.submitted++; !results.pass(ctx, false, yield) {
				return
			}
		}
		if results.pass(ctx, true, yield) && refusal != nil {
			yield(nil, refusal)
		}
	}
}

// An orderer puts a lane's results in order. Its cost is for each delivery, not each task.
type orderer struct {
	submitted, taken link.Ticket
	window           uint64
	arrival          chan struct{}

	mutex sync.Mutex
	// early has the deliveries whose turn has not come, by first ticket.
	early map[link.Ticket]link.Delivery
}

func (o *orderer) receive(delivery link.Delivery) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	o.early[delivery.First] = delivery
	select {
	case o.arrival <- struct{}{}:
	default:
	}
}

func (o *orderer) next() (link.Delivery, bool) {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	delivery, found := o.early[o.taken]
	delete(o.early, o.taken)
	return delivery, found
}

// pass yields the results that are ready. It waits for more while the window is full, or to the end
// if all are wanted. It says whether to go on.
func (o *orderer) pass(ctx context.Context, all bool, yield func([]byte, error) bool) bool {
	for o.taken < o.submitted {
		if !all && len(o.arrival) == 0 && o.submitted-o.taken < o.window {
			break
		}
		select {
		case <-ctx.Done():
			yield(nil, ctx.Err())
			return false
		case <-o.arrival:
		}
		for delivery, found := o.next(); found; delivery, found = o.next() {
			if !o.passDelivery(ctx, delivery, yield) {
				return false
			}
		}
	}
	return true
}

func (o *orderer) passDelivery(ctx context.Context, delivery link.Delivery, yield func([]byte, error) bool) bool {
	size := uint64(0)
	for range delivery.Count {
		if err := ctx.Err(); err != nil {
			yield(nil, err)
			return false
		}
		output, err := delivery.Result(o.taken)
		o.taken++
		if size += uint64(len(output)); !yield(output, err) || delivery.Err != nil {
			return false
		}
	}
	o.window = min(max(maxResultBytes/max(size/delivery.Count, 1), minInFlight), maxInFlight)
	return true
}
