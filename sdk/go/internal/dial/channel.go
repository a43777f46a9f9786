package dial

import (
	"context"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"flame/internal/config"
	"flame/internal/fault"
)

const (
	maxMessage     = 64 << 20
	connectTimeout = 5 * time.Second
	// A silent server is pinged after this long, and is gone after as long again. gRPC allows no less.
	pingInterval = 10 * time.Second
)

// ErrClosed ends every call once the client is closed.
var ErrClosed = fault.New(fault.Cancelled, "the client is closed")

// channels keeps one channel for each endpoint of one role.
type channels struct {
	role   role
	files  config.TLS
	apiKey string
	relay  string
	// apiKeyMayBeSeen is set if the API key already goes to the manager in the clear.
	apiKeyMayBeSeen bool

	mutex sync.Mutex
	// open is nil once closed.
	open map[string]*grpc.ClientConn
}

func newChannels(role role, files config.TLS, settings config.Client, apiKeyMayBeSeen bool) *channels {
	return &channels{
		role:            role,
		files:           files,
		apiKey:          settings.APIKey,
		relay:           settings.Relay,
		apiKeyMayBeSeen: apiKeyMayBeSeen,
		open:            map[string]*grpc.ClientConn{},
	}
}

// get gives a channel that connects at first use, and again after each loss.
func (c *channels) get(endpoint string) (*grpc.ClientConn, error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.open == nil {
		return nil, ErrClosed
	}
	if c.open[endpoint] == nil {
		channel, err := c.create(endpoint)
		if err != nil {
			return nil, err
		}
		c.open[endpoint] = channel
	}
	return c.open[endpoint], nil
}

func (c *channels) close() {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	for _, channel := range c.open {
		channel.Close()
	}
	c.open = nil
}

func (c *channels) create(endpoint string) (*grpc.ClientConn, error) {
	named, err := parseAddress(endpoint, c.role)
	if err != nil {
		return nil, err
	}
	address := named
	if c.relay != "" {
		address, err = parseAddress(c.relay, c.role)
		if err != nil {
			return nil, err
		}
	}
	transport := insecure.NewCredentials()
	if address.tls {
		settings, err := tlsConfig(c.files, address.host, c.role)
		if err != nil {
			return nil, err
		}
		transport = credentials.NewTLS(settings)
	}
	options := []grpc.DialOption{
		grpc.WithTransportCredentials(transport),
		grpc.WithAuthority(named.String()),
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessage)),
		grpc.WithStaticStreamWindowSize(4 << 20),
		grpc.WithStaticConnWindowSize(16 << 20),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval, Timeout: pingInterval}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: RetryPause, Multiplier: 1.2, Jitter: 0.2, MaxDelay: time.Second},
			MinConnectTimeout: connectTimeout,
		}),
	}
	if strings.ContainsFunc(c.apiKey, func(r rune) bool { return r < ' ' || r > '~' }) {
		return nil, fault.New(fault.InvalidConfig, "the API key must be printable ASCII")
	}
	if c.sendsKeyTo(address) {
		options = append(options, grpc.WithPerRPCCredentials(bearer(c.apiKey)))
	}
	channel, err := grpc.NewClient("passthrough:///"+address.String(), options...)
	if err != nil {
		return nil, fault.Errorf(fault.InvalidConfig, "invalid endpoint <%s>: %v", endpoint, err)
	}
	return channel, nil
}

func (c *channels) sendsKeyTo(address address) bool {
	return c.apiKey != "" && (address.tls || address.isLoopback() || c.apiKeyMayBeSeen)
}

type bearer string

func (apiKey bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{"authorization": "Bearer " + string(apiKey)}, nil
}

func (bearer) RequireTransportSecurity() bool { return false }
