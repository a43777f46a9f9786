package flame

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"strings"

	"flame/internal/dial"
	"flame/internal/link"
	"flame/internal/pb/native"
	v1 "flame/internal/pb/v1"
)

// The event of a session whose instances fit on no node.
const doesNotFit = 1003

// Session is a queue of tasks for one application. It stays open on the cluster until it is closed.
type Session struct {
	client *Client
	id     string
	number uint64
	lane   *link.Lane
	// waiting is touched only in the lane's callbacks, under the link's lock.
	waiting map[link.Ticket]*Task
}

// SessionState is where a session is in its life.
type SessionState string

// The states of a session.
const (
	SessionOpen       SessionState = "Open"
	SessionSuspending SessionState = "Suspending"
	SessionSuspended  SessionState = "Suspended"
	SessionClosed     SessionState = "Closed"
)

// SessionStatus is a session's state, and the number of its tasks in each of theirs.
type SessionStatus struct {
	State                                          SessionState
	Pending, Running, Succeeded, Failed, Cancelled int
}

// CreateSession creates a session. If its ID is taken, it gives [ErrAlreadyExists].
func (c *Client) CreateSession(ctx context.Context, spec SessionSpec) (*Session, error) {
	message, err := spec.message()
	if err != nil {
		return nil, err
	}
	if spec.ID == "" {
		spec.ID = spec.Application + "-" + strings.ToLower(rand.Text()[:6])
	}
	return c.session(ctx, func(frontend v1.FrontendClient, again bool) (*v1.Session, error) {
		if again {
			return frontend.OpenSession(ctx, &v1.OpenSessionRequest{SessionId: spec.ID, Session: message})
		}
		return frontend.CreateSession(ctx, &v1.CreateSessionRequest{SessionId: spec.ID, Session: message})
	})
}

// OpenSession joins a session that is open.
func (c *Client) OpenSession(ctx context.Context, id string) (*Session, error) {
	return c.session(ctx, func(frontend v1.FrontendClient, _ bool) (*v1.Session, error) {
		return frontend.OpenSession(ctx, &v1.OpenSessionRequest{SessionId: id})
	})
}

func (c *Client) session(ctx context.Context, open func(v1.FrontendClient, bool) (*v1.Session, error)) (*Session, error) {
	opened, err := call(ctx, c, open)
	if err != nil {
		return nil, err
	}
	warnIfDoesNotFit(opened.GetStatus().GetEvents())
	s := &Session{
		client:  c,
		id:      opened.GetMetadata().GetName(),
		number:  opened.GetStatus().GetKey(),
		waiting: map[link.Ticket]*Task{},
	}
	s.lane = c.link.Lane(s.number, s.resolve)
	return s, nil
}

func warnIfDoesNotFit(events []*v1.Event) {
	if len(events) == 0 {
		return
	}
	latest := events[len(events)-1]
	if latest.Code == doesNotFit {
		fmt.Fprintln(os.Stderr, "flame:", latest.GetMessage())
	}
}

// ID names the session to other clients and to the commands.
func (s *Session) ID() string {
	return s.id
}

// Status asks the cluster how the session stands.
func (s *Session) Status(ctx context.Context) (SessionStatus, error) {
	found, err := call(ctx, s.client, func(frontend v1.FrontendClient, _ bool) (*v1.Session, error) {
		return frontend.GetSession(ctx, &v1.GetSessionRequest{SessionId: s.id})
	})
	if err != nil {
		return SessionStatus{}, err
	}
	status := found.GetStatus()
	return SessionStatus{
		State:     SessionState(status.GetState().String()),
		Pending:   int(status.GetPending()),
		Running:   int(status.GetRunning()),
		Succeeded: int(status.GetSucceed()),
		Failed:    int(status.GetFailed()),
		Cancelled: int(status.GetCancelled()),
	}, nil
}

// Suspend starts no further task, and releases the instances once their running tasks have finished.
// It does not wait for that. The session keeps its queue, and takes more.
func (s *Session) Suspend(ctx context.Context) error {
	_, err := call(ctx, s.client, func(frontend v1.FrontendClient, _ bool) (*v1.Session, error) {
		return frontend.SuspendSession(ctx, &v1.SuspendSessionRequest{SessionId: s.id})
	})
	return err
}

// Resume undoes [Session.Suspend].
func (s *Session) Resume(ctx context.Context) error {
	_, err := call(ctx, s.client, func(frontend v1.FrontendClient, _ bool) (*v1.Session, error) {
		return frontend.ResumeSession(ctx, &v1.ResumeSessionRequest{SessionId: s.id})
	})
	return err
}

// KeepAlive starts a lease's idle time again.
func (s *Session) KeepAlive(ctx context.Context) error {
	return s.client.manager.Call(ctx, func(attempt *dial.Attempt) error {
		_, err := native.NewEngineClient(attempt).KeepAlive(ctx, &native.SessionName{SessionId: s.id})
		return err
	})
}

// Close cancels the session's unfinished tasks, and ends its instances.
// When it is deferred, give it a context that has not ended, as from context.WithoutCancel.
func (s *Session) Close(ctx context.Context) error {
	_, err := call(ctx, s.client, func(frontend v1.FrontendClient, _ bool) (*v1.Session, error) {
		return frontend.CloseSession(ctx, &v1.CloseSessionRequest{SessionId: s.id, Force: true})
	})
	return err
}
