// Package lending tells the worker that this instance waits for other tasks, so that they can have
// its CPU. Outside an instance it does nothing.
package lending

import "sync"

var (
	mutex   sync.Mutex
	lenders int
	tell    func(waiting bool)
)

// Register makes this process an instance.
func Register(tellWorker func(waiting bool)) {
	mutex.Lock()
	defer mutex.Unlock()
	tell = tellWorker
}

// Begin lends the CPU until a matching End.
func Begin() { change(1) }

// End takes it back, unless something else still lends it.
func End() { change(-1) }

func change(by int) {
	mutex.Lock()
	defer mutex.Unlock()
	wasLent := lenders > 0
	lenders += by
	isLent := lenders > 0
	if tell != nil && isLent != wasLent {
		tell(isLent)
	}
}
