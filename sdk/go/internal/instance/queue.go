package instance

import (
	"context"
	"sync"

	"flame/internal/packed"
	"flame/internal/pb/native"
)

// Queue has the tasks that were sent ahead, and those that run.
type Queue struct {
	channel *Channel

	mutex   sync.Mutex
	arrival sync.Cond
	// Each of work is moved along as its tasks are taken.
	work     []*native.Work
	running  map[uint64]context.CancelFunc
	isClosed bool
}

// Task is one that has been claimed. Its context ends if it is to stop.
type Task struct {
	Context context.Context
	ID      uint64
	Input   []byte
}

// NewQueue makes an empty queue. Fill feeds it.
func NewQueue(channel *Channel) *Queue {
	q := &Queue{channel: channel, running: map[uint64]context.CancelFunc{}}
	q.arrival.L = &q.mutex
	return q
}

// Fill takes the worker's messages until it says to leave or is gone, and then stops every task.
func (q *Queue) Fill() {
	for {
		isLast := q.handle(q.channel.Receive())
		if isLast {
			return
		}
	}
}

func (q *Queue) handle(message *native.ToInstance) (isLast bool) {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	if work := message.GetWork(); work.GetRun() != nil {
		q.work = append(q.work, work)
		q.arrival.Signal()
	} else if cancel := q.running[message.GetInterrupt()]; cancel != nil {
		cancel()
	} else if message == nil || message.GetLeave() != nil {
		q.isClosed = true
		for _, cancel := range q.running {
			cancel()
		}
		q.arrival.Broadcast()
	}
	return q.isClosed
}

// Take waits for a task. It claims it under the lock, so that its interrupt cannot come first and be missed.
func (q *Queue) Take() (task Task, ok bool) {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	for !q.isClosed {
		if len(q.work) == 0 {
			q.arrival.Wait()
			continue
		}
		work := q.work[0]
		turn := work.FirstTurn
		id := work.Run.First
		input, rest, ok := packed.CutPayload(work.Run.Packed)
		work.FirstTurn++
		work.Run.First++
		work.Run.Packed = rest
		if len(rest) == 0 {
			q.work[0] = nil
			q.work = q.work[1:]
		}
		if !ok {
			continue
		}
		if !q.channel.Claim(turn) {
			// The worker has taken the task back.
			continue
		}
		ctx, cancel := context.WithCancel(context.Background())
		q.running[id] = cancel
		if len(q.work) > 0 {
			q.arrival.Signal()
		}
		return Task{Context: ctx, ID: id, Input: input}, true
	}
	return Task{}, false
}

// Release ends a task's context. It comes before the result, since a retry has the same id.
func (q *Queue) Release(task Task) {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	cancel := q.running[task.ID]
	cancel()
	delete(q.running, task.ID)
}
