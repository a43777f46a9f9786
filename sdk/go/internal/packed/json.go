package packed

import (
	"encoding/json"

	"flame/internal/fault"
)

// Encode makes a typed payload, which is JSON so that any language can read it.
func Encode(value any) ([]byte, error) {
	payload, err := json.Marshal(value)
	if err != nil {
		return nil, fault.Errorf(fault.InvalidArgument, "cannot write the value as JSON: %v", err)
	}
	return payload, nil
}

// Decode reads a typed payload. An absent one reads as null.
func Decode[T any](payload []byte) (T, error) {
	var value, zero T
	if payload == nil {
		return zero, nil
	}
	if err := json.Unmarshal(payload, &value); err != nil {
		return zero, fault.Errorf(fault.InvalidArgument, "cannot read the payload as %T: %v", zero, err)
	}
	return value, nil
}
