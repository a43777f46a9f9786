package config

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"flame/internal/fault"
)

const twoContexts = `Current-Context: lab # née test
contexts:
  - {name: other, cluster: {endpoint: "http://other"}}
  - name: lab
    cluster:
      endpoint: [https://a, https://b]
      tls: {CA-file: ca.crt, cert_file: me.crt, key_file: me.key}
    cache: {endpoint: "grpcs://c", tls: {ca_file: cache-ca.crt}}
`

func load(t *testing.T, content []byte, variables ...string) (Client, error) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "FLAME_") {
			t.Setenv(name, "")
		}
	}
	for _, variable := range append(variables, "FLAME_HOME="+t.TempDir()) {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	if err := os.WriteFile(filepath.Join(Home(), "flame.yaml"), content, 0o600); err != nil {
		t.Fatal(err)
	}
	return Load()
}

func TestTheFileIsReadHoweverItWasSaved(t *testing.T) {
	var saved [][]byte
	for _, text := range []string{twoContexts, "\ufeff" + strings.ReplaceAll(twoContexts, "\n", "\r\n") + "\x1a"} {
		saved = append(saved, []byte(text))
		for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
			narrow, _ := binary.Append(nil, order, utf16.Encode([]rune(text)))
			wide, _ := binary.Append(nil, order, []rune(text))
			saved = append(saved, narrow, wide)
		}
	}
	want := Client{
		Endpoint: "https://a,https://b", CacheEndpoint: "grpcs://c", Patience: 120e9,
		TLS: TLS{"ca.crt", "me.crt", "me.key"}, CacheTLS: TLS{"cache-ca.crt", "me.crt", "me.key"},
	}
	for _, content := range saved {
		if got, err := load(t, content); got != want {
			t.Errorf("%q gave %+v, %v", content[:8], got, err)
		}
	}
}

func TestVariables(t *testing.T) {
	got, err := load(t, []byte(twoContexts), "FLAME_ENDPOINT=http://d", "FLAME_CACHE_ENDPOINT= ", "FLAME_API_KEY=key\n")
	if got.Endpoint != "http://d" || got.CacheEndpoint != "grpcs://c" || got.APIKey != "key" {
		t.Errorf("%+v, %v", got, err)
	}
	got, err = load(t, []byte("# nothing\n"), "FLAME_CA_FILE=a", "FLAME_CERT_FILE=b", "FLAME_KEY_FILE=c")
	if want := (TLS{"a", "b", "c"}); got.Endpoint != "" || got.TLS != want || got.CacheTLS != want {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for content, want := range map[string]string{
		"contexts: []": "flame.yaml: current-context is not set",
		"{current-context: a, contexts: [name: b]}": "context <a> not found among [b]",
		"current-context: a\ncontexts: 3":           "line 2",
		"":                                          "FLAME_RECONNECT_TIMEOUT must be whole seconds, not <1m>",
	} {
		_, err := load(t, []byte(content), "FLAME_RECONNECT_TIMEOUT=1m")
		if !errors.Is(err, fault.InvalidConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v", content, err)
		}
	}
}
