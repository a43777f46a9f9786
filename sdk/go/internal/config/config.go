// Package config reads flame.yaml, and the variables that go with it.
package config

import (
	"cmp"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"flame/internal/fault"
)

// TLS names PEM files. Any may be empty.
type TLS struct {
	CAFile, CertFile, KeyFile string
}

// Or fills in what is not set. A certificate and its key stay together.
func (t TLS) Or(fallback TLS) TLS {
	t.CAFile = cmp.Or(t.CAFile, fallback.CAFile)
	if t.CertFile == "" && t.KeyFile == "" {
		t.CertFile = fallback.CertFile
		t.KeyFile = fallback.KeyFile
	}
	return t
}

// Client is all that a client is configured with.
type Client struct {
	// Endpoint is a list with commas between, or empty for the local cluster.
	Endpoint      string
	CacheEndpoint string
	APIKey        string
	TLS, CacheTLS TLS
	// Relay is dialled instead of every address.
	Relay string
	// Patience is how long a manager may be away before waiting calls fail.
	Patience time.Duration
}

// Load reads the environment, and flame.yaml in FLAME_HOME or ~/.flame if it is there.
func Load() (Client, error) {
	file, err := loadFile()
	if err != nil {
		return Client{}, err
	}
	text := cmp.Or(Variable("FLAME_RECONNECT_TIMEOUT"), "120")
	seconds, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return Client{}, fault.Errorf(fault.InvalidConfig, "FLAME_RECONNECT_TIMEOUT must be whole seconds, not <%s>", text)
	}
	authority := Variable("FLAME_CA_FILE")
	files := file.TLS.Or(TLS{
		CAFile:   authority,
		CertFile: Variable("FLAME_CERT_FILE"),
		KeyFile:  Variable("FLAME_KEY_FILE"),
	})
	return Client{
		Endpoint:      cmp.Or(Variable("FLAME_ENDPOINT"), file.Endpoint),
		CacheEndpoint: cmp.Or(Variable("FLAME_CACHE_ENDPOINT"), file.CacheEndpoint),
		APIKey:        Variable("FLAME_API_KEY"),
		TLS:           files,
		CacheTLS:      file.CacheTLS.Or(TLS{CAFile: authority}).Or(files),
		Relay:         Variable("FLAME_RELAY"),
		Patience:      time.Duration(seconds) * time.Second,
	}, nil
}

// loadFile reads the first flame.yaml that it finds. With none, nothing is set.
func loadFile() (Client, error) {
	for _, directory := range []string{Home(), userDirectory()} {
		path := filepath.Join(directory, "flame.yaml")
		if _, err := os.Stat(path); err != nil {
			continue
		}
		file, err := readFile(path)
		if err != nil {
			return Client{}, fault.Errorf(fault.InvalidConfig, "%s: %v", path, err)
		}
		return file, nil
	}
	return Client{}, nil
}

// Variable reads the environment, where blank counts as unset.
func Variable(name string) string {
	return strings.TrimSpace(os.Getenv(name))
}

// Home is FLAME_HOME, else ~/.flame.
func Home() string {
	return cmp.Or(Variable("FLAME_HOME"), userDirectory())
}

func userDirectory() string {
	home, _ := os.UserHomeDir()
	return filepath.Join(cmp.Or(home, "/"), ".flame")
}
