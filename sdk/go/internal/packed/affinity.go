package packed

import "flame/internal/fault"

const (
	maxKeys      = 1024
	maxKeyBytes  = 256
	maxKeysBytes = 64 << 10
)

// AffinityKeys checks keys against the cluster's limits, and gives them as they are sent.
func AffinityKeys(keys []string) ([][]byte, error) {
	var sent [][]byte
	total := 0
	for _, key := range keys {
		if key == "" || len(key) > maxKeyBytes {
			return nil, fault.Errorf(fault.InvalidArgument,
				"an affinity key has %d bytes; it must have 1 to %d", len(key), maxKeyBytes)
		}
		sent = append(sent, []byte(key))
		total += len(key)
	}
	if len(keys) > maxKeys || total > maxKeysBytes {
		return nil, fault.Errorf(fault.InvalidArgument,
			"%d affinity keys of %d bytes are over the limit of %d keys or 64 KiB", len(keys), total, maxKeys)
	}
	return sent, nil
}
