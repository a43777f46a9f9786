// Package dial finds a cluster's servers, connects to them, and finds them again.
package dial

import (
	"cmp"
	"net"
	"net/url"
	"strconv"
	"strings"

	"flame/internal/fault"
)

// A role is what a server is, as its certificate says.
type role struct {
	uri, defaultPort string
}

var (
	manager = role{"flame://manager", "8080"}
	cache   = role{"flame://cache", "9090"}
)

type address struct {
	host, port string
	tls        bool
}

func parseAddress(endpoint string, role role) (address, error) {
	invalid := func(why string) (address, error) {
		return address{}, fault.Errorf(fault.InvalidConfig, "invalid endpoint <%s>: %s", endpoint, why)
	}
	scheme, rest, found := strings.Cut(strings.TrimSpace(endpoint), "://")
	if !found {
		rest = scheme
		scheme = "http"
	}
	var tls bool
	switch strings.ToLower(scheme) {
	case "http", "grpc", "grpc+tcp":
	case "https", "grpcs", "grpc+tls":
		tls = true
	default:
		return invalid("it must start with http://, https://, grpc:// or grpcs://")
	}
	parsed, err := url.Parse("http://" + rest)
	if err != nil || parsed.Hostname() == "" {
		return invalid("expected host:port")
	}
	port := cmp.Or(parsed.Port(), role.defaultPort)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return invalid("the port must be a number up to 65535")
	}
	return address{parsed.Hostname(), port, tls}, nil
}

func (a address) String() string {
	return net.JoinHostPort(a.host, a.port)
}

func (a address) isLoopback() bool {
	return strings.EqualFold(a.host, "localhost") || net.ParseIP(a.host).IsLoopback()
}
