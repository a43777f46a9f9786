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
		encode := func(input I) ([]byte, error) { return packed.Encode(input) }
		for payload, err := range mapped(ctx, session, inputs, encode) {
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
		results := newOrderer()
		lane := session.client.link.Lane(session.number, results.receive)
		defer func() { lane.Cancel(results.taken, results.submitted) }()

		var refusal error
		for input := range inputs {
			var payload []byte
			payload, refusal = encode(input)
			if refusal == nil {
				refusal = lane.Submit(ctx, payload, nil, nil)
			}
			if refusal != nil {
				break
			}
			results.submitted++
			if !results.yieldReady(ctx, yield) {
				return
			}
		}
		if !results.yieldAll(ctx, yield) {
			return
		}
		if refusal != nil {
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
	// early has the deliveries that are not yet yielded, by first ticket.
	early map[link.Ticket]link.Delivery
}

func newOrderer() *orderer {
	return &orderer{
		window:  firstInFlight,
		arrival: make(chan struct{}, 1),
		early:   map[link.Ticket]link.Delivery{},
	}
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

// yieldReady yields the results that are ready, and waits for more only while the window is full.
// Like the methods below, it says whether to go on.
func (o *orderer) yieldReady(ctx context.Context, yield func([]byte, error) bool) bool {
	for o.taken < o.submitted {
		isWindowFull := o.submitted-o.taken >= o.window
		if len(o.arrival) == 0 && !isWindowFull {
			break
		}
		if !o.yieldNextArrival(ctx, yield) {
			return false
		}
	}
	return true
}

// yieldAll yields the result of every task that was submitted.
func (o *orderer) yieldAll(ctx context.Context, yield func([]byte, error) bool) bool {
	for o.taken < o.submitted {
		if !o.yieldNextArrival(ctx, yield) {
			return false
		}
	}
	return true
}

// yieldNextArrival waits for a delivery, and yields all that is then in order.
func (o *orderer) yieldNextArrival(ctx context.Context, yield func([]byte, error) bool) bool {
	select {
	case <-ctx.Done():
		yield(nil, ctx.Err())
		return false
	case <-o.arrival:
	}
	for {
		delivery, found := o.next()
		if !found {
			return true
		}
		if !o.yieldDelivery(ctx, delivery, yield) {
			return false
		}
	}
}

func (o *orderer) yieldDelivery(ctx context.Context, delivery link.Delivery, yield func([]byte, error) bool) bool {
	size := uint64(0)
	for range delivery.Count {
		if err := ctx.Err(); err != nil {
			yield(nil, err)
			return false
		}
		output, err := delivery.Result(o.taken)
		o.taken++
		size += uint64(len(output))
		wantsMore := yield(output, err)
		if !wantsMore || delivery.Err != nil {
			return false
		}
	}
	meanSize := max(size/delivery.Count, 1)
	o.window = min(max(maxResultBytes/meanSize, minInFlight), maxInFlight)
	return true
}
