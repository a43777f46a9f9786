package flame_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"flame"
)

func TestMapIsOrderedAndLazy(t *testing.T) {
	session := open(t, flame.SessionSpec{})
	made := 0
	taken := 0
	for number, err := range flame.Map[int](t.Context(), session, counting(&made)) {
		if err != nil || number != taken || made > taken+1<<16 {
			t.Fatalf("result %d is %d, %v, after %d inputs", taken, number, err, made)
		}
		taken++
		if taken == 100_000 {
			break
		}
	}
	expect(t, taken, 100_000)
}

func TestMapOfNothingYieldsNothing(t *testing.T) {
	for output, err := range open(t, flame.SessionSpec{}).Map(t.Context(), inputs()) {
		t.Error(output, err)
	}
}

func TestResultsThatFillTheBoardArriveWhole(t *testing.T) {
	var texts []string
	for at := range 400 {
		texts = append(texts, strings.Repeat(string(rune('A'+at%26)), 30_001+at%2*5000))
	}
	var outputs []string
	for output, err := range open(t, flame.SessionSpec{}).Map(t.Context(), inputs(texts...)) {
		outputs = append(outputs, string(must(output, err)))
	}
	expect(t, slices.Equal(outputs, texts), true)
}

func TestMapGoesOnAfterAFailedTaskAndEndsAtARefusedInput(t *testing.T) {
	var results []string
	texts := inputs("a", "fail b", "c", strings.Repeat("d", 17<<20), "e")
	for output, err := range open(t, flame.SessionSpec{}).Map(t.Context(), texts) {
		var code flame.Code
		errors.As(err, &code)
		results = append(results, string(output)+string(code))
	}
	expect(t, strings.Join(results, " "), "a TASK_FAILED c TOO_LARGE")
}

func TestLeavingAMapCancelsItsUnfinishedTasks(t *testing.T) {
	session := open(t, flame.SessionSpec{MaxInstances: 1})
	blocker := gate(t.TempDir())
	texts := append([]string{"first"}, slices.Repeat([]string{string(blocker.task())}, 500)...)
	made := 0
	counted := func(yield func([]byte) bool) {
		for made < len(texts) {
			made++
			if !yield([]byte(texts[made-1])) {
				return
			}
		}
	}
	for range session.Map(t.Context(), counted) {
		break
	}
	want := flame.SessionStatus{State: flame.SessionOpen, Succeeded: 1, Cancelled: made - 1}
	eventually(t, "the rest to be cancelled", func() bool { return must(session.Status(t.Context())) == want })
}

func TestAnEndlessMapEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var errs []error
	for _, err := range flame.Map[int](ctx, open(t, flame.SessionSpec{}), counting(new(0))) {
		cancel()
		errs = append(errs, err)
	}
	expect(t, slices.Equal(errs, []error{nil, context.Canceled}), true)
}

func TestAnEndlessMapEndsWithItsSession(t *testing.T) {
	session := open(t, flame.SessionSpec{})
	var last error
	for number, err := range flame.Map[int](t.Context(), session, counting(new(0))) {
		if last = err; number == 10 {
			expect(t, session.Close(t.Context()), nil)
		}
	}
	expectError(t, last, flame.ErrSessionClosed, "")
}
