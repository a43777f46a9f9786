package instance

import (
	"errors"
	"sync/atomic"
	"syscall"
	"unsafe"
)

// The layout is that of crates/wire/src/board.rs: a header of words, then a ring of results.
const (
	headerSize = 4096
	ringSize   = 1 << 20

	// The next turn that may start. Every task sent has a turn, counted from 0.
	nextTurnAt = 0
	// Bytes ever written to the ring, and ever read from it.
	writtenAt = 8
	readAt    = 64
	// 1 if the worker wants a wakeup for the next result.
	listeningAt = 72
	// No wakeup is wanted while the next turn is below this.
	quietBelowAt = 88
)

// A board is memory shared with the worker. It stays mapped for as long as the process lives.
type board []byte

func openBoard(descriptor int) (board, error) {
	var found syscall.Stat_t
	if err := syscall.Fstat(descriptor, &found); err != nil {
		return nil, err
	}
	if found.Size != headerSize+ringSize {
		return nil, errors.New("the worker and this service come from different versions of Flame")
	}
	return syscall.Mmap(descriptor, 0, headerSize+ringSize, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
}

func (b board) word(offset int) *atomic.Uint64 {
	return (*atomic.Uint64)(unsafe.Pointer(&b[offset]))
}

// claim says whether the task with this turn may start, or the worker has taken it back.
func (b board) claim(turn uint64) bool {
	return b.word(nextTurnAt).CompareAndSwap(turn, turn+1)
}

// post adds a result if there is room, and says whether the worker wants a wakeup for it.
// Only one goroutine may call it at a time.
func (b board) post(result []byte) (posted, mustWake bool) {
	written := b.word(writtenAt).Load()
	unread := written - b.word(readAt).Load()
	if unread+uint64(len(result)) > ringSize {
		return false, false
	}
	ring := b[headerSize:]
	// What does not fit before the ring's end wraps around to its start.
	beforeEnd := copy(ring[written%ringSize:], result)
	copy(ring, result[beforeEnd:])
	b.word(writtenAt).Store(written + uint64(len(result)))
	listening := b.word(listeningAt)
	isDue := b.word(nextTurnAt).Load() >= b.word(quietBelowAt).Load()
	if !isDue || listening.Load() != 1 {
		return true, false
	}
	wasListening := listening.Swap(0) == 1
	return true, wasListening
}
