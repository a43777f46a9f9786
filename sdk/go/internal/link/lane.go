package link

import (
	"context"

	"flame/internal/packed"
)

// Delivery tells of consecutive tickets. Each ticket is in exactly one.
type Delivery struct {
	First Ticket
	Count uint64
	// Err is set if the tasks were refused, or the manager is out of reach.
	Err      error
	outcomes []packed.Outcome
}

// Result gives the result of one of its tickets.
func (d *Delivery) Result(ticket Ticket) ([]byte, error) {
	if d.Err != nil {
		return nil, d.Err
	}
	outcome := d.outcomes[ticket-d.First]
	return outcome.Output, outcome.Err
}

// Lane is an ordered line of tasks into one session. The link's mutex guards it.
type Lane struct {
	link *Link
	// session is the session's number.
	session uint64
	deliver func(Delivery)

	next Ticket
	// batches are unanswered, and have this many bytes. The last may still gather.
	batches []*batch
	bytes   int
	// lastTask is the latest id that the manager gave this lane.
	lastTask uint64
}

// Lane opens a lane, which needs no closing. The link is locked while deliver runs, so it must not wait.
func (l *Link) Lane(session uint64, deliver func(Delivery)) *Lane {
	return &Lane{link: l, session: session, deliver: deliver}
}

// Submit copies the input, and waits only if the lane is full. If there is an onTicket, it is called
// with the link locked, before the ticket can be delivered.
func (l *Lane) Submit(ctx context.Context, input []byte, affinity [][]byte, onTicket func(Ticket)) error {
	if err := packed.Check("the task's input", input); err != nil {
		return err
	}
	link := l.link
	link.mutex.Lock()
	defer link.mutex.Unlock()
	if err := link.waitUntil(ctx, l.hasRoom); err != nil {
		return err
	}
	if onTicket != nil {
		onTicket(l.next)
	}
	link.state.submit(l, input, affinity)
	link.wakeSender()
	return nil
}

// Flush waits until every task submitted so far is durable or has failed.
func (l *Lane) Flush(ctx context.Context) error {
	l.link.mutex.Lock()
	defer l.link.mutex.Unlock()
	end := l.next
	return l.link.waitUntil(ctx, func() bool { return l.firstUnanswered() >= end })
}

// Cancel asks that the unfinished tasks among the tickets from first up to end be stopped.
func (l *Lane) Cancel(first, end Ticket) {
	l.link.mutex.Lock()
	defer l.link.mutex.Unlock()
	l.link.state.cancel(l, tickets{first, end})
	l.link.wakeSender()
}
