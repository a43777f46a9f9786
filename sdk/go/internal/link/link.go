// Package link keeps the stream that carries all of a client's tasks, and survives the manager's restarts.
package link

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	"flame/internal/dial"
	"flame/internal/fault"
	"flame/internal/packed"
	"flame/internal/pb/native"
)

// With no work, this is how often a lost manager is looked for.
const idlePause = time.Second

// Link is one client's stream, and its bookkeeping.
type Link struct {
	manager *dial.Manager
	client  uint64
	stop    context.CancelFunc
	stopped chan struct{}
	// wake tells the sender that it has a message, or between streams that it is time to reconnect.
	wake chan struct{}

	mutex    sync.Mutex
	state    state
	isClosed bool
	// progress exists while somebody waits, and is closed when a batch is answered.
	progress chan struct{}
}

// Start keeps a stream open until Close.
func Start(manager *dial.Manager) *Link {
	ctx, stop := context.WithCancel(context.Background())
	l := &Link{
		manager: manager,
		client:  rand.Uint64(),
		stop:    stop,
		stopped: make(chan struct{}),
		wake:    make(chan struct{}, 1),
		state:   newState(),
	}
	go l.run(ctx)
	return l
}

// Close ends the stream, and fails the tasks that have no result yet.
func (l *Link) Close() {
	l.stop()
	<-l.stopped
}

func (l *Link) run(ctx context.Context) {
	defer close(l.stopped)
	defer l.failAll(fault.New(fault.Cancelled, "the client was closed before the task's result arrived"), true)
	var giveUp time.Time
	for {
		wasAttached := false
		cause := l.manager.Try(ctx, func(attempt *dial.Attempt) error {
			return l.attach(ctx, attempt, &wasAttached)
		})
		if ctx.Err() != nil {
			return
		}
		// A refusal, such as of a revoked key, will not pass with time.
		if !dial.IsAway(cause) && !wasAttached {
			l.failAll(cause, false)
		}
		isIdle := !l.hasWork()
		if wasAttached || isIdle {
			giveUp = time.Time{}
		}
		if !l.pauseBeforeReconnecting(ctx, isIdle) {
			return
		}
		hasWork := l.hasWork()
		err := l.manager.FindAgain(ctx, hasWork)
		if hasWork && giveUp.IsZero() {
			giveUp = time.Now().Add(l.manager.Patience)
		} else if hasWork && time.Now().After(giveUp) {
			err = l.manager.Unreachable(cause)
		}
		if err != nil && ctx.Err() == nil {
			l.failAll(err, false)
		}
	}
}

// pauseBeforeReconnecting gives false if the link was closed meanwhile. An idle link pauses for
// longer, unless work arrives.
func (l *Link) pauseBeforeReconnecting(ctx context.Context, isIdle bool) bool {
	pause := dial.RetryPause
	var workArrived chan struct{}
	if isIdle {
		pause = idlePause
		workArrived = l.wake
	}
	select {
	case <-ctx.Done():
		return false
	case <-workArrived:
	case <-time.After(pause):
	}
	return true
}

// attach runs one stream to its end, and says why it ended.
func (l *Link) attach(ctx context.Context, attempt *dial.Attempt, wasAttached *bool) error {
	var sender sync.WaitGroup
	defer sender.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := native.NewEngineClient(attempt).Attach(ctx)
	if err != nil {
		return err
	}
	hello := &native.ClientHello{Client: l.client}
	// If sending fails, receiving tells why.
	_ = stream.Send(&native.FromClient{Message: &native.FromClient_Hello{Hello: hello}})
	if header, _ := stream.Header(); header != nil {
		*wasAttached = true
		l.mutex.Lock()
		l.state.beginStream()
		l.mutex.Unlock()
		sender.Go(func() { l.send(ctx, stream) })
	}
	for {
		message, err := stream.Recv()
		if err == io.EOF {
			return fault.New(fault.Unavailable, "the manager ended the stream")
		}
		if err != nil {
			return err
		}
		l.receive(message)
	}
}

// send asks for a message only when it can send one, which is what forms the batches.
func (l *Link) send(ctx context.Context, stream native.Engine_AttachClient) {
	for {
		l.mutex.Lock()
		message := l.state.nextMessage()
		l.mutex.Unlock()
		if message != nil {
			if err := stream.Send(message); err != nil {
				return
			}
			continue
		}
		select {
		case <-ctx.Done():
			return
		case <-l.wake:
		}
	}
}

func (l *Link) receive(message *native.ToClient) {
	if warning := message.GetWarning(); warning != "" {
		fmt.Fprintln(os.Stderr, "flame:", warning)
	}
	outcomes, malformed := packed.Outcomes(message.GetOutcomes().GetPacked())
	l.mutex.Lock()
	defer l.mutex.Unlock()
	switch content := message.Message.(type) {
	case *native.ToClient_Accepted:
		l.state.answer(content.Accepted.Batch, content.Accepted.First, nil)
		l.wakeWaiters()
	case *native.ToClient_Refused:
		l.state.answer(content.Refused.Batch, 0, errorOf(content.Refused.Failure))
		l.wakeWaiters()
	case *native.ToClient_Outcomes:
		if malformed != nil {
			l.state.failAccepted(message.Session, malformed)
		}
		l.state.finish(message.Session, content.Outcomes.First, outcomes)
	case *native.ToClient_Gone:
		l.state.failAccepted(message.Session, errorOf(content.Gone))
	}
	l.wakeSender()
}

func (l *Link) hasWork() bool {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	return l.state.unfinished > 0
}

func (l *Link) failAll(err error, closing bool) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.isClosed = closing
	l.state.failAll(err)
	l.wakeWaiters()
}

// The methods below are called with the mutex locked.

func (l *Link) wakeSender() {
	if l.state.hasMessage() {
		select {
		case l.wake <- struct{}{}:
		default:
		}
	}
}

func (l *Link) wakeWaiters() {
	if l.progress != nil {
		close(l.progress)
		l.progress = nil
	}
}

func (l *Link) waitUntil(ctx context.Context, isMet func() bool) error {
	for {
		if l.isClosed {
			return dial.ErrClosed
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if isMet() {
			return nil
		}
		if l.progress == nil {
			l.progress = make(chan struct{})
		}
		progress := l.progress
		l.mutex.Unlock()
		select {
		case <-ctx.Done():
		case <-progress:
		}
		l.mutex.Lock()
	}
}
