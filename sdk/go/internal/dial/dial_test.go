package dial

import (
	"errors"
	"testing"

	"flame/internal/config"
	"flame/internal/fault"
)

func TestAddresses(t *testing.T) {
	for text, want := range map[string]address{
		"http://flame":           {"flame", "8080", false},
		" HTTP://127.0.0.1:81/ ": {"127.0.0.1", "81", false},
		"grpc+tls://[::1]:9":     {"::1", "9", true},
		"localhost:5":            {"localhost", "5", false},
	} {
		if got, err := parseAddress(text, manager); got != want {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "http://", "ftp://a", "http://a:99999", "http://a:b", "a b"} {
		if got, err := parseAddress(text, manager); !errors.Is(err, fault.InvalidConfig) {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
}

func TestAKeyThatGoesOverTLSIsNotSentInTheClear(t *testing.T) {
	for endpoint, want := range map[string]bool{
		"grpc://cache": false, "grpcs://cache": true, "grpc://localhost": true, "grpc://[::1]": true,
	} {
		address, _ := parseAddress(endpoint, cache)
		for _, managerIsPlain := range []bool{false, true} {
			nodes := newCache(config.Client{APIKey: "key"}, "", managerIsPlain).channels
			if got := nodes.sendsKeyTo(address); got != (want || managerIsPlain) {
				t.Errorf("%s gave %v when the manager's being plain was %v", endpoint, got, managerIsPlain)
			}
		}
	}
}
