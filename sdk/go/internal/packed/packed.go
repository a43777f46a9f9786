// Package packed reads and writes batches in the layout of proto/flame/native/v1/batch.proto.
// A nil payload is an absent one, which differs from an empty one.
package packed

import (
	"encoding/binary"

	"flame/internal/fault"
)

const maxPayload = 16 << 20

// The status bytes that an instance writes.
const (
	statusSucceeded  = 0
	statusTaskFailed = 1
)

// The codes of the status bytes from 1.
var statusCodes = [...]fault.Code{
	fault.TaskFailed, fault.Cancelled, fault.TimedOut, fault.Crashed, fault.WorkerLost, fault.SetupFailed,
}

var errMalformed = fault.New(fault.Internal, "malformed batch of tasks")

// Outcome is how a task ended.
type Outcome struct {
	Output []byte
	Err    error
}

// Check refuses a payload that is over the limit.
func Check(what string, payload []byte) error {
	if len(payload) <= maxPayload {
		return nil
	}
	return fault.Errorf(fault.TooLarge,
		"%s is %d bytes, over the limit of %d (16 MiB); put it in the object cache and send its reference instead",
		what, len(payload), maxPayload)
}

// AppendPayload adds one payload to a batch.
func AppendPayload(batch, payload []byte) []byte {
	if payload == nil {
		return append(batch, 0)
	}
	batch = binary.AppendUvarint(batch, uint64(len(payload))+1)
	return append(batch, payload...)
}

// AppendSuccess adds the outcome of a task that succeeded.
func AppendSuccess(batch, output []byte) []byte {
	batch = append(batch, statusSucceeded)
	return AppendPayload(batch, output)
}

// AppendFailure adds the outcome of a task that failed.
func AppendFailure(batch []byte, message string) []byte {
	batch = append(batch, statusTaskFailed)
	// It has no output.
	batch = AppendPayload(batch, nil)
	return AppendPayload(batch, []byte(message))
}

// CutPayload takes one payload off the front. Appending to it cannot touch the rest.
func CutPayload(batch []byte) (payload, rest []byte, ok bool) {
	length, width := binary.Uvarint(batch)
	if width <= 0 || length > uint64(len(batch)-width)+1 {
		return nil, nil, false
	}
	rest = batch[width:]
	if length == 0 {
		return nil, rest, true
	}
	return rest[: length-1 : length-1], rest[length-1:], true
}

// Outcomes reads a whole batch. The outputs share its memory.
func Outcomes(batch []byte) ([]Outcome, error) {
	var outcomes []Outcome
	for len(batch) > 0 {
		outcome, rest, ok := cutOutcome(batch)
		if !ok {
			return nil, errMalformed
		}
		outcomes = append(outcomes, outcome)
		batch = rest
	}
	return outcomes, nil
}

// cutOutcome takes one outcome off the front of a batch that is not empty.
func cutOutcome(batch []byte) (outcome Outcome, rest []byte, ok bool) {
	status := int(batch[0])
	output, rest, ok := CutPayload(batch[1:])
	if !ok || status > len(statusCodes) {
		return Outcome{}, nil, false
	}
	if status == statusSucceeded {
		return Outcome{Output: output}, rest, true
	}
	message, rest, ok := CutPayload(rest)
	if !ok {
		return Outcome{}, nil, false
	}
	return Outcome{Err: fault.New(statusCodes[status-1], string(message))}, rest, true
}
