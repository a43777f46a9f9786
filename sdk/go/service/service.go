// Package service is the runtime of a Flame service: the program that a worker starts for each instance.
//
//	func main() {
//		err := service.Serve(func(ctx context.Context, n int) (int, error) { return n * n, nil })
//		if err != nil {
//			log.Fatal(err)
//		}
//	}
package service

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"time"

	"flame/internal/config"
	"flame/internal/fault"
	"flame/internal/instance"
	"flame/internal/packed"
	"flame/internal/pb/native"
)

// Service is what an instance does. An instance serves one session, and never another.
// A panic fails only the call that it happens in.
type Service struct {
	// Enter, if set, runs before the first task. Its context lasts until the instance is released.
	// After an error, new processes try again, and then the tasks fail with flame.ErrSetupFailed.
	Enter func(ctx context.Context, session Session) error

	// Invoke runs a task, on as many goroutines at once as the session's Concurrency. Its context ends
	// when the task is cancelled or out of time, and five seconds after that the process is killed.
	Invoke func(ctx context.Context, task Task) (output []byte, err error)

	// Leave, if set, runs after the last task, unless Enter failed.
	Leave func()
}

// Session is what an instance is told of its session.
type Session struct {
	ID          string
	Application string
	CommonData  []byte
	// Tokens are the credentials that the session was created with, by the name of what they are for.
	Tokens map[string]string
	// BatchSize is the size of the session's gang, or 1.
	BatchSize int
	// Concurrency is how many tasks may run at once.
	Concurrency int
}

// Task is one task. Input is nil if it has none.
type Task struct {
	ID    uint64
	Input []byte
}

// IsInstance says whether a worker started this process, so that one program can be both client and service.
func IsInstance() bool {
	return config.Variable(instance.SocketVariable) != ""
}

// Serve serves a function whose input and output are JSON, until the instance is released.
func Serve[I, O any](function func(context.Context, I) (O, error)) error {
	return Run(Service{Invoke: JSON(function)})
}

// JSON makes a [Service]'s Invoke from a function whose input and output are JSON.
func JSON[I, O any](function func(context.Context, I) (O, error)) func(context.Context, Task) ([]byte, error) {
	return func(ctx context.Context, task Task) ([]byte, error) {
		input, err := packed.Decode[I](task.Input)
		if err != nil {
			return nil, err
		}
		output, err := function(ctx, input)
		if err != nil {
			return nil, err
		}
		return packed.Encode(output)
	}
}

// Run serves until the instance is released. A process calls it once.
func Run(service Service) error {
	if service.Invoke == nil {
		return fault.New(fault.InvalidArgument, "the service has no Invoke function")
	}
	channel, err := instance.Connect()
	if err != nil {
		return err
	}
	connected.Store(channel)
	defer channel.Left()
	enter := channel.Receive().GetEnter()
	if enter == nil {
		return nil
	}
	queue := instance.NewQueue(channel)
	session := sessionOf(enter)
	lifetime, release := context.WithCancel(context.Background())
	go func() {
		defer release()
		queue.Fill()
	}()

	if service.Enter != nil {
		err = guarded(func() error { return service.Enter(lifetime, session) })
	}
	channel.Entered(err)
	if err != nil {
		<-lifetime.Done()
		return nil
	}
	var others sync.WaitGroup
	for range session.Concurrency - 1 {
		others.Go(func() { service.work(queue, channel) })
	}
	service.work(queue, channel)
	others.Wait()
	if service.Leave == nil {
		return nil
	}
	return guarded(func() error {
		service.Leave()
		return nil
	})
}

func (s Service) work(queue *instance.Queue, channel *instance.Channel) {
	for {
		task, ok := queue.Take()
		if !ok {
			return
		}
		var output []byte
		began := time.Now()
		err := guarded(func() (err error) {
			output, err = s.Invoke(task.Context, Task{ID: task.ID, Input: task.Input})
			return err
		})
		queue.Release(task)
		channel.Finish(task.ID, time.Since(began), output, err)
	}
}

func guarded(call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the service panicked: %v\n\n%s", cause, debug.Stack())
		}
	}()
	if err := call(); err != nil {
		// Error is the service's code too, and panics on a nil pointer in an interface.
		return errors.New(err.Error())
	}
	return nil
}

func sessionOf(enter *native.Enter) Session {
	described := enter.GetContext()
	return Session{
		ID:          described.GetSessionId(),
		Application: described.GetApplication().GetName(),
		CommonData:  described.GetCommonData(),
		Tokens:      described.GetTokens(),
		BatchSize:   max(1, int(described.GetBatchSize())),
		Concurrency: max(1, int(enter.GetConcurrency())),
	}
}
