package link

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"flame/internal/fault"
	"flame/internal/packed"
	"flame/internal/pb/native"
)

func sent(s *state) (messages []*native.FromClient) {
	for s.hasMessage() {
		messages = append(messages, s.nextMessage())
	}
	return messages
}

func TestOneTaskGoesAtOnceAndTheNextGatherUntilItIsAnswered(t *testing.T) {
	s := newState()
	lane := &Lane{}
	s.submit(lane, []byte("a"), nil)
	first := sent(&s)
	s.submit(lane, []byte("b"), nil)
	s.submit(lane, nil, nil)
	if len(first) != 1 || s.hasMessage() {
		t.Fatal(first, sent(&s))
	}
	s.answer(first[0].GetSubmit().Batch, 1, nil)
	if next := sent(&s); len(next) != 1 || string(next[0].GetSubmit().Packed) != "\x02b\x00" {
		t.Error(next)
	}
}

func TestANewStreamFollowsCancelsAndResends(t *testing.T) {
	s := newState()
	lane := &Lane{}
	s.submit(lane, nil, nil)
	s.cancel(lane, tickets{0, 1})
	s.answer(sent(&s)[0].GetSubmit().Batch, 10, nil)
	s.submit(lane, nil, nil)
	before := sent(&s)
	if len(before) != 2 || before[0].GetCancel().GetTask() != 10 || before[1].GetSubmit().ResentAfter != nil {
		t.Fatal(before)
	}
	s.beginStream()
	again := sent(&s)
	if len(again) != 3 || again[0].GetFollow().Tasks[0].First != 10 || again[1].GetCancel().GetTask() != 10 ||
		again[2].GetSubmit().Batch != before[1].GetSubmit().Batch || again[2].GetSubmit().GetResentAfter() != 10 {
		t.Error(again)
	}
}

func TestAnUnansweredProducerIsStopped(t *testing.T) {
	for want, submit := range map[Ticket]func(*state, *Lane){
		windowTasks:   func(s *state, lane *Lane) { s.submit(lane, nil, nil) },
		4:             func(s *state, lane *Lane) { s.submit(lane, make([]byte, batchBytes), nil) },
		windowBatches: func(s *state, lane *Lane) { s.submit(lane, nil, [][]byte{fmt.Append(nil, lane.next)}) },
	} {
		s := newState()
		lane := &Lane{}
		for lane.hasRoom() && lane.next < 100_000 {
			submit(&s, lane)
		}
		if lane.next != want {
			t.Errorf("stopped after %d tasks, not %d", lane.next, want)
		}
	}
}

// The manager here echoes inputs. It answers late, out of order and twice, and its streams break.
func TestEachTicketGetsItsOwnResultExactlyOnce(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		s := newState()
		var lanes []*Lane
		seen := map[string]bool{}
		submitted := 0
		for number := range 3 {
			lanes = append(lanes, &Lane{deliver: func(delivery Delivery) {
				for ticket := delivery.First; ticket < delivery.First+delivery.Count; ticket++ {
					want := fmt.Sprint(number, ticket)
					if output, err := delivery.Result(ticket); seen[want] || (err == nil && string(output) != want) {
						t.Fatalf("seed %d: %q got %q; seen before: %v", seed, want, output, seen[want])
					}
					seen[want] = true
				}
			}})
		}
		var tasks []packed.Outcome
		var unanswered []uint64
		stored := map[uint64]uint64{}
		hear := func() {
			for _, message := range sent(&s) {
				submit := message.GetSubmit()
				if submit == nil {
					continue
				}
				if first, found := stored[submit.Batch]; !found {
					stored[submit.Batch] = uint64(len(tasks)) + 1
					for input, rest, ok := packed.CutPayload(submit.Packed); ok; input, rest, ok = packed.CutPayload(rest) {
						tasks = append(tasks, packed.Outcome{Output: input})
					}
				} else if submit.ResentAfter == nil || *submit.ResentAfter >= first {
					t.Fatalf("seed %d: %v would run again", seed, submit)
				}
				unanswered = append(unanswered, submit.Batch)
			}
		}
		answer := func(at int) {
			s.answer(unanswered[at], stored[unanswered[at]], nil)
			unanswered = slices.Delete(unanswered, at, at+1)
		}
		for range 400 {
			number := random.IntN(3)
			roll := random.IntN(100)
			switch {
			case roll < 50:
				affinity := [][][]byte{nil, nil, {{1}}}[random.IntN(3)]
				s.submit(lanes[number], []byte(fmt.Sprint(number, lanes[number].next)), affinity)
				submitted++
			case roll < 60:
				hear()
			case roll < 80 && len(unanswered) > 0:
				answer(random.IntN(len(unanswered)))
			case roll < 94 && len(tasks) > 0:
				at := random.IntN(len(tasks))
				s.finish(0, uint64(at)+1, tasks[at:min(len(tasks), at+1+random.IntN(8))])
			case roll < 97:
				s.cancel(lanes[number], tickets{random.Uint64N(50), random.Uint64N(100)})
			case roll == 97 && seed%4 == 0:
				s.failAll(fault.Unavailable)
			default:
				unanswered = nil
				s.beginStream()
			}
		}
		for hear(); len(unanswered) > 0; hear() {
			answer(0)
		}
		s.finish(0, 1, tasks)
		if len(seen) != submitted || s.unfinished > 0 || len(s.sessions)+len(s.sealed) > 0 {
			t.Fatalf("seed %d: %d of %d were delivered, leaving %+v", seed, len(seen), submitted, s)
		}
	}
}
