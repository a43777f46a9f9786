package packed

import (
	"errors"
	"math/rand/v2"
	"strings"
	"testing"

	"flame/internal/fault"
)

func TestTheLayoutIsFixed(t *testing.T) {
	const successes = "\x00\x00\x00\x01\x00\x03hi"
	written := AppendFailure(AppendSuccess(AppendSuccess(AppendSuccess(nil, nil), []byte{}), []byte("hi")), "x")
	if string(written) != successes+"\x01\x00\x02x" {
		t.Errorf("wrote %q", written)
	}
	read, err := Outcomes([]byte(successes + "\x04\x00\x02x"))
	if err != nil || len(read) != 4 {
		t.Fatal(read, err)
	}
	if read[0].Output != nil || read[1].Output == nil || string(read[2].Output) != "hi" || cap(read[2].Output) != 2 {
		t.Errorf("read %q", read)
	}
	if !errors.Is(read[3].Err, fault.Crashed) || read[3].Err.Error() != "x" {
		t.Errorf("read %v", read[3].Err)
	}
}

func TestRandomBytesAreRefusedOrRead(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	refused := 0
	for range 50_000 {
		batch := make([]byte, 1+random.IntN(14))
		for at := range batch {
			batch[at] = byte(random.IntN([]int{4, 256}[random.IntN(2)]))
		}
		outcomes, err := Outcomes(batch)
		if (err == nil) == (len(outcomes) == 0) {
			t.Fatalf("%q gave %v and %v", batch, outcomes, err)
		} else if err != nil {
			refused++
		}
	}
	if refused == 0 || refused == 50_000 {
		t.Errorf("%d were refused", refused)
	}
}

func TestAffinityKeysHaveLimits(t *testing.T) {
	longest := strings.Repeat("k", 256)
	if keys, err := AffinityKeys(strings.Fields(strings.Repeat(longest+" ", 256))); err != nil || len(keys) != 256 {
		t.Error(err)
	}
	for _, keys := range [][]string{
		{""}, {longest + "k"}, strings.Fields(strings.Repeat("k ", 1025)), strings.Fields(strings.Repeat(longest+" ", 257)),
	} {
		if _, err := AffinityKeys(keys); !errors.Is(err, fault.InvalidArgument) {
			t.Errorf("%d keys gave %v", len(keys), err)
		}
	}
}
