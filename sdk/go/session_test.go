package flame_test

import (
	"context"
	"crypto/rand"
	"testing"
	"time"

	"flame"
)

func TestApplications(t *testing.T) {
	ctx := t.Context()
	name := "go-" + rand.Text()
	spec := ownSpec()
	spec.Environment = map[string]string{"B": "before", "A": "other"}
	spec.Labels = []string{"go"}
	expect(t, client.RegisterApplication(ctx, name, spec), nil)
	expectError(t, client.RegisterApplication(ctx, name, spec), flame.ErrAlreadyExists, name)
	session := open(t, flame.SessionSpec{Application: name})
	expect(t, run(t, session, "variable B"), "before")
	expect(t, client.PutApplication(ctx, name, spec), nil)
	spec.Secrets = map[string]string{"C": "hidden"}
	expectError(t, client.PutApplication(ctx, name, spec), flame.ErrInvalidState, "")
	expect(t, session.Close(ctx), nil)
	expect(t, client.PutApplication(ctx, name, spec), nil)
	expect(t, run(t, open(t, flame.SessionSpec{Application: name}), "variable C"), "hidden")
}

func TestUnregistering(t *testing.T) {
	ctx := t.Context()
	name := "go-" + rand.Text()
	expect(t, client.PutApplication(ctx, name, ownSpec()), nil)
	expect(t, client.UnregisterApplication(ctx, name), nil)
	expectError(t, client.UnregisterApplication(ctx, name), flame.ErrNotFound, name)
	expectError(t, errorOf(client.CreateSession(ctx, flame.SessionSpec{Application: name})), flame.ErrNotFound, name)
}

func TestAnApplicationCanUseAShim(t *testing.T) {
	spec := flame.ApplicationSpec{Command: "cat", Shim: flame.ShimStdio, ShimOptions: map[string]string{"mode": "lines"}}
	expect(t, client.PutApplication(t.Context(), "go-cat", spec), nil)
	session := open(t, flame.SessionSpec{Application: "go-cat"})
	expect(t, run(t, session, "a line"), "a line")
	expect(t, client.PutApplication(t.Context(), "go-cat", spec), nil)
}

func TestSessionsAreRefusedWithACode(t *testing.T) {
	ctx := t.Context()
	session := open(t, flame.SessionSpec{})
	create := func(spec flame.SessionSpec) error {
		spec.Application = application
		return errorOf(client.CreateSession(ctx, spec))
	}
	expectError(t, create(flame.SessionSpec{ID: session.ID()}), flame.ErrAlreadyExists, session.ID())
	expectError(t, create(flame.SessionSpec{Retries: -1}), flame.ErrInvalidArgument, "Retries cannot be negative")
	expectError(t, create(flame.SessionSpec{Isolation: 7}), flame.ErrInvalidArgument, "Isolation is 7")
	expectError(t, create(flame.SessionSpec{IdleTimeout: time.Hour, Retries: 1}), flame.ErrInvalidArgument, "")
	expectError(t, errorOf(client.OpenSession(ctx, "nobody")), flame.ErrNotFound, "nobody")
	expect(t, session.Close(ctx), nil)
	expect(t, must(session.Status(ctx)).State, flame.SessionClosed)
	expectError(t, errorOf(session.Run(ctx, nil)), flame.ErrSessionClosed, "")
}

func TestAServiceIsToldOfItsSessionAndOfItsEnd(t *testing.T) {
	left := gate(t.TempDir())
	common := "leave " + string(left) + "/gone"
	session := open(t, flame.SessionSpec{CommonData: []byte(common), Tokens: map[string]string{"hub": "secret"}})
	expect(t, run(t, session, "session"), session.ID()+" go-tests "+common+" map[hub:secret] 1 1")
	expect(t, session.Close(t.Context()), nil)
	left.waitFor(t, "gone")
}

func TestAServiceThatCannotEnterFailsItsTasks(t *testing.T) {
	session := open(t, flame.SessionSpec{CommonData: []byte("refuse")})
	expectError(t, errorOf(session.Run(t.Context(), nil)), flame.ErrSetupFailed, "no model here")
}

func TestOneInstanceRunsTasksAtOnce(t *testing.T) {
	pids := map[string]int{}
	session := open(t, flame.SessionSpec{Concurrency: 4, MaxInstances: 1})
	for pid, err := range session.Map(t.Context(), inputs("meet", "meet", "meet", "meet")) {
		pids[string(must(pid, err))]++
	}
	expect(t, pids[run(t, session, "pid")], 4)
}

func TestALeaseKeepsItsProcessUntilItExpires(t *testing.T) {
	lease := open(t, flame.SessionSpec{IdleTimeout: time.Hour})
	pid := run(t, lease, "pid")
	expect(t, lease.KeepAlive(t.Context()), nil)
	expect(t, run(t, lease, "pid"), pid)
	brief := open(t, flame.SessionSpec{IdleTimeout: 50 * time.Millisecond})
	eventually(t, "the lease to expire", func() bool { return must(brief.Status(t.Context())).State == flame.SessionClosed })
	expectError(t, brief.KeepAlive(t.Context()), flame.ErrSessionClosed, "")
}

func TestASuspendedSessionFinishesWhatRunsAndKeepsTheRest(t *testing.T) {
	ctx := t.Context()
	session := open(t, flame.SessionSpec{MaxInstances: 1})
	blocker := gate(t.TempDir())
	running := must(session.Submit(ctx, blocker.task()))
	blocker.waitFor(t, "started")
	expect(t, session.Suspend(ctx), nil)
	queued := must(session.Submit(ctx, []byte("later")))
	expect(t, session.Flush(ctx), nil)
	expect(t, must(session.Status(ctx)).State, flame.SessionSuspending)
	expect(t, blocker.mark("open"), nil)
	expect(t, errorOf(running.Wait(ctx)), nil)
	want := flame.SessionStatus{State: flame.SessionSuspended, Pending: 1, Succeeded: 1}
	eventually(t, "the suspension", func() bool { return must(session.Status(ctx)) == want })
	expect(t, session.Resume(ctx), nil)
	expect(t, string(must(queued.Wait(ctx))), "later")
}

func TestTwoGangsThatEachNeedTheWholeClusterBothFinish(t *testing.T) {
	spec := flame.SessionSpec{BatchSize: 2, Resources: flame.Resources{CPU: 1}}
	ended := make(chan string)
	sessions := []*flame.Session{open(t, spec), open(t, spec)}
	for _, session := range sessions {
		go func() {
			output := run(t, session, "session")
			fatalIf(session.Close(context.Background()))
			ended <- output[len(session.ID()):]
		}()
	}
	for range sessions {
		expect(t, <-ended, " go-tests  map[] 2 1")
	}
}

func TestTasksGoToTheInstanceThatPublishedTheirKey(t *testing.T) {
	ctx := t.Context()
	blocker := gate(t.TempDir())
	session := open(t, flame.SessionSpec{MinInstances: 2, MaxInstances: 2})
	// While one instance is blocked, the other takes the key.
	holding := must(session.Submit(ctx, blocker.task()))
	blocker.waitFor(t, "started")
	first := run(t, session, "publish a")
	expect(t, blocker.mark("open"), nil)
	second := string(must(holding.Wait(ctx)))
	expect(t, first != second, true)

	blocker = gate(t.TempDir())
	holding = must(session.Submit(ctx, blocker.task(), "a"))
	blocker.waitFor(t, "started")
	expect(t, run(t, session, "publish b"), second)
	expect(t, blocker.mark("open"), nil)
	expect(t, string(must(holding.Wait(ctx))), first)
	for range 10 {
		expect(t, run(t, session, "pid", "a"), first)
		expect(t, run(t, session, "pid", "b"), second)
	}

	// The key b moves to the first instance.
	expect(t, run(t, session, "retract b", "b"), second)
	expect(t, run(t, session, "publish b", "a"), first)
	for range 10 {
		expect(t, run(t, session, "pid", "b"), first)
	}
	expectError(t, errorOf(session.Submit(ctx, nil, "")), flame.ErrInvalidArgument, "affinity key")
}
