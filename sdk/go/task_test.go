package flame_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"flame"
)

func TestPayloadsComeBackAsTheyWent(t *testing.T) {
	session := open(t, flame.SessionSpec{})
	for _, input := range [][]byte{nil, {}, {0, 255}, bytes.Repeat([]byte("x"), 40<<10), make([]byte, 16<<20)} {
		output := must(session.Run(t.Context(), input))
		expect(t, bytes.Equal(output, input) && (output == nil) == (input == nil), true)
	}
	expectError(t, errorOf(session.Run(t.Context(), make([]byte, 16<<20+1))), flame.ErrTooLarge, "object cache")
	expectError(t, errorOf(session.Run(t.Context(), []byte("zeros 17000000"))), flame.ErrTaskFailed, "output is 17000000 bytes")
}

func TestTypedPayloadsAreJSON(t *testing.T) {
	type point struct{ X, Y int }
	session := open(t, flame.SessionSpec{})
	expect(t, must(flame.Run[point](t.Context(), session, map[string]int{"X": 1, "Y": 2})), point{1, 2})
	expectError(t, errorOf(flame.Run[int](t.Context(), session, "text")), flame.ErrInvalidArgument, "as int")
	expectError(t, errorOf(flame.Run[int](t.Context(), session, t.Name)), flame.ErrInvalidArgument, "as JSON")
}

func TestManyGoroutinesShareASession(t *testing.T) {
	session := open(t, flame.SessionSpec{})
	var group sync.WaitGroup
	for number := range 8 {
		group.Go(func() {
			var tasks []*flame.Task
			var reused []byte
			for at := range 3000 {
				reused = fmt.Append(reused[:0], number, at)
				tasks = append(tasks, must(session.Submit(t.Context(), reused)))
			}
			for at, task := range tasks {
				if output := must(task.Wait(t.Context())); string(output) != fmt.Sprint(number, at) {
					t.Errorf("task %d of goroutine %d gave %q", at, number, output)
				}
			}
		})
	}
	group.Wait()
	expect(t, must(session.Status(t.Context())), flame.SessionStatus{State: flame.SessionOpen, Succeeded: 24000})
}

func TestAnErrorOrAPanicFailsOnlyItsTask(t *testing.T) {
	session := open(t, flame.SessionSpec{MaxInstances: 1})
	pid := run(t, session, "pid")
	err := errorOf(session.Run(t.Context(), []byte("fail out of \xff paper")))
	expectError(t, err, flame.ErrTaskFailed, "out of \ufffd paper")
	var code flame.Code
	expect(t, errors.As(err, &code) && code == "TASK_FAILED", true)
	err = errorOf(session.Run(t.Context(), []byte("panic boom")))
	expectError(t, err, flame.ErrTaskFailed, "the service panicked: boom")
	expectError(t, err, flame.ErrTaskFailed, "support_test.go")
	expect(t, run(t, session, "pid"), pid)
}

func TestACrashFailsOnlyTheTaskThatHadStarted(t *testing.T) {
	session := open(t, flame.SessionSpec{MaxInstances: 1})
	texts := strings.Fields(strings.Repeat("fine ", 500) + "exit " + strings.Repeat("fine ", 500))
	at := 0
	for _, err := range session.Map(t.Context(), inputs(texts...)) {
		at++
		if at == 501 {
			expectError(t, err, flame.ErrCrashed, "last words")
		} else {
			expect(t, err, nil)
		}
	}
	expect(t, at, 1001)
}

func TestCancellingEndsTheTasksContextAndSparesItsProcess(t *testing.T) {
	session := open(t, flame.SessionSpec{MaxInstances: 1})
	blocker := gate(t.TempDir())
	pid := run(t, session, "pid")
	running := must(session.Submit(t.Context(), blocker.task()))
	queued := must(session.Submit(t.Context(), nil))
	queued.Cancel()
	<-queued.Done()
	expectError(t, errorOf(queued.Wait(t.Context())), flame.ErrCancelled, "")
	blocker.waitFor(t, "started")
	running.Cancel()
	expectError(t, errorOf(running.Wait(t.Context())), flame.ErrCancelled, "")
	blocker.waitFor(t, "stopped")
	expect(t, run(t, session, "pid"), pid)
}

func TestAContextCancelsRunButOnlyStopsAWait(t *testing.T) {
	session := open(t, flame.SessionSpec{})
	blocker := gate(t.TempDir())
	task := must(session.Submit(t.Context(), blocker.task()))
	brief, stop := context.WithTimeout(t.Context(), time.Millisecond)
	defer stop()
	expect(t, errorOf(task.Wait(brief)), context.DeadlineExceeded)
	expect(t, errorOf(session.Submit(brief, nil)), context.DeadlineExceeded)
	expect(t, errorOf(session.Status(brief)), context.DeadlineExceeded)
	expect(t, blocker.mark("open"), nil)
	expect(t, errorOf(task.Wait(t.Context())), nil)

	blocker = gate(t.TempDir())
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- errorOf(session.Run(ctx, blocker.task())) }()
	blocker.waitFor(t, "started")
	cancel()
	expect(t, <-ended, context.Canceled)
	blocker.waitFor(t, "stopped")
}

func TestATimeoutStopsEachAttempt(t *testing.T) {
	session := open(t, flame.SessionSpec{Timeout: 100 * time.Millisecond, Retries: 1})
	blocker := gate(t.TempDir())
	expectError(t, errorOf(session.Run(t.Context(), blocker.task())), flame.ErrTimedOut, "100ms")
	blocker.waitFor(t, "stopped")
}

func TestNestedTasksBorrowTheirCallersCPU(t *testing.T) {
	expect(t, run(t, open(t, flame.SessionSpec{}), "nest 4"), "bottom")
}

func TestClosingAClientEndsItsWaitsButNotItsTasks(t *testing.T) {
	session := open(t, flame.SessionSpec{})
	blocker := gate(t.TempDir())
	other := must(flame.ConnectWith(t.Context(), flame.Options{Endpoint: client.Endpoint()}))
	joined := must(other.OpenSession(t.Context(), session.ID()))
	task := must(joined.Submit(t.Context(), blocker.task()))
	expect(t, joined.Flush(t.Context()), nil)
	expect(t, errors.Join(other.Close(), other.Close()), nil)
	expectError(t, errorOf(task.Wait(t.Context())), flame.ErrCancelled, "the client was closed")
	expectError(t, errorOf(joined.Submit(t.Context(), nil)), flame.ErrCancelled, "the client is closed")
	expectError(t, errorOf(joined.Status(t.Context())), flame.ErrCancelled, "the client is closed")
	expect(t, blocker.mark("open"), nil)
	eventually(t, "the task to finish", func() bool { return must(session.Status(t.Context())).Succeeded == 1 })
}
