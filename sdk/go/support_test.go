package flame_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"flame"
	"flame/service"
)

const application = "go-tests"

var client *flame.Client

// The tests need a cluster of two CPUs, which tests/go starts. Its worker runs this program as the service.
func TestMain(m *testing.M) {
	if os.Getenv("FLAME_ENDPOINT") == "" {
		log.Fatal("these tests need a cluster: run `pytest tests/go`, or set FLAME_ENDPOINT")
	}
	if service.IsInstance() {
		var c commands
		fatalIf(service.Run(service.Service{Enter: c.enter, Invoke: c.invoke, Leave: c.leave}))
		return
	}
	var err error
	client, err = flame.Connect(context.Background())
	fatalIf(err)
	fatalIf(client.PutApplication(context.Background(), application, ownSpec()))
	m.Run()
}

func fatalIf(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ownSpec() flame.ApplicationSpec {
	program, err := os.Executable()
	fatalIf(err)
	return flame.ApplicationSpec{Command: program}
}

// commands is the service. An input is a command and its argument; it echoes any other.
type commands struct {
	session service.Session
	meeting sync.WaitGroup
}

func (c *commands) enter(_ context.Context, session service.Session) error {
	c.session = session
	c.meeting.Add(session.Concurrency)
	if string(session.CommonData) == "refuse" {
		return errors.New("no model here")
	}
	return nil
}

func (c *commands) leave() {
	if path, found := strings.CutPrefix(string(c.session.CommonData), "leave "); found {
		fatalIf(os.WriteFile(path, nil, 0o600))
	}
}

func (c *commands) invoke(ctx context.Context, task service.Task) ([]byte, error) {
	command, argument, _ := strings.Cut(string(task.Input), " ")
	number, _ := strconv.Atoi(argument)
	switch command {
	case "fail":
		return nil, errors.New(argument)
	case "panic":
		panic(argument)
	case "exit":
		fmt.Fprintln(os.Stderr, "last words")
		os.Exit(3)
	case "zeros":
		return make([]byte, number), nil
	case "session":
		s := c.session
		return fmt.Appendf(nil, "%s %s %s %v %d %d", s.ID, s.Application, s.CommonData, s.Tokens, s.BatchSize, task.ID), nil
	case "variable":
		return []byte(os.Getenv(argument)), nil
	case "meet":
		c.meeting.Done()
		c.meeting.Wait()
		fallthrough
	case "pid":
		return fmt.Append(nil, os.Getpid()), nil
	case "publish":
		return fmt.Append(nil, os.Getpid()), service.Publish(argument)
	case "retract":
		return fmt.Append(nil, os.Getpid()), service.Retract(argument)
	case "hold":
		return gate(argument).hold(ctx)
	case "nest":
		return nest(ctx, number)
	}
	return task.Input, nil
}

func nest(ctx context.Context, depth int) ([]byte, error) {
	if depth == 0 {
		return []byte("bottom"), nil
	}
	client, err := flame.Connect(ctx)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	session, err := client.CreateSession(ctx, flame.SessionSpec{Application: application})
	if err != nil {
		return nil, err
	}
	defer session.Close(ctx)
	return session.Run(ctx, fmt.Append(nil, "nest ", depth-1))
}

// A gate is a directory that holds a task until it is opened.
type gate string

func (g gate) task() []byte           { return []byte("hold " + g) }
func (g gate) mark(what string) error { return os.WriteFile(string(g)+"/"+what, nil, 0o600) }

func (g gate) saw(what string) bool {
	_, err := os.Stat(string(g) + "/" + what)
	return err == nil
}

func (g gate) waitFor(t *testing.T, what string) {
	t.Helper()
	eventually(t, "the task to be "+what, func() bool { return g.saw(what) })
}

func (g gate) hold(ctx context.Context) ([]byte, error) {
	fatalIf(g.mark("started"))
	for !g.saw("open") {
		select {
		case <-ctx.Done():
			return nil, g.mark("stopped")
		case <-time.After(5 * time.Millisecond):
		}
	}
	return fmt.Append(nil, os.Getpid()), nil
}

// must panics at an error, which fails the test with its stack.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errorOf[T any](_ T, err error) error { return err }

func expect[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %.200s, want %.200s", fmt.Sprint(got), fmt.Sprint(want))
	}
}

func expectError(t *testing.T, got, want error, text string) {
	t.Helper()
	if !errors.Is(got, want) || !strings.Contains(got.Error(), text) {
		t.Fatalf("got %q, want %v with %q", got, want, text)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatal("still waiting for", what)
		}
	}
}

// open makes a session that closes with the test, by default of the commands.
func open(t *testing.T, spec flame.SessionSpec) *flame.Session {
	if spec.Application == "" {
		spec.Application = application
	}
	session := must(client.CreateSession(t.Context(), spec))
	t.Cleanup(func() { expect(t, session.Close(context.Background()), nil) })
	return session
}

func run(t *testing.T, session *flame.Session, input string, affinity ...string) string {
	return string(must(session.Run(t.Context(), []byte(input), affinity...)))
}

func inputs(texts ...string) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for at := 0; at < len(texts) && yield([]byte(texts[at])); at++ {
		}
	}
}

// counting is endless, and keeps in made how many numbers it has given.
func counting(made *int) iter.Seq[int] {
	return func(yield func(int) bool) {
		for *made = 1; yield(*made - 1); *made++ {
		}
	}
}
