package link

import (
	"slices"
	"sort"
)

// A span is consecutive accepted tasks of one lane. A task's id less offset is its ticket.
type span struct {
	first, end uint64
	lane       *Lane
	offset     uint64
}

// tickets are those of the span's tasks.
func (s span) tickets() tickets {
	return tickets{s.first - s.offset, s.end - s.offset}
}

// delivery is for the span's tasks, and has no result yet.
func (s span) delivery() Delivery {
	return Delivery{First: s.first - s.offset, Count: s.end - s.first}
}

// spans are a session's unfinished tasks, in order of id.
type spans []span

// from is the index of the first span that ends above the task.
func (s spans) from(task uint64) int {
	return sort.Search(len(s), func(at int) bool { return s[at].end > task })
}

func (s *spans) add(added span) {
	at := s.from(added.first)
	if at > 0 {
		last := &(*s)[at-1]
		if last.end == added.first && last.lane == added.lane && last.offset == added.offset {
			last.end = added.end
			return
		}
	}
	*s = slices.Insert(*s, at, added)
}

// take removes the tasks from first up to end, and gives those that were there.
func (s *spans) take(first, end uint64) []span {
	all := *s
	low := all.from(first)
	high := low
	for high < len(all) && all[high].first < end {
		high++
	}
	if low == high || first >= end {
		return nil
	}
	taken := slices.Clone(all[low:high])
	kept := make([]span, 0, 2)
	if head := &taken[0]; head.first < first {
		kept = append(kept, span{head.first, first, head.lane, head.offset})
		head.first = first
	}
	if tail := &taken[len(taken)-1]; tail.end > end {
		kept = append(kept, span{end, tail.end, tail.lane, tail.offset})
		tail.end = end
	}
	// Tasks mostly finish near the front, so that is the side to move.
	gap := high - low - len(kept)
	if gap > 0 && low < len(all)-high {
		copy(all[gap:], all[:low])
		copy(all[gap+low:], kept)
		clear(all[:gap])
		*s = all[gap:]
	} else {
		*s = slices.Replace(all, low, high, kept...)
	}
	return taken
}
