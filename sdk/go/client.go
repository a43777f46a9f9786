// Package flame is the client of Flame, a distributed engine for AI workloads. It runs tasks in
// sessions, and stores objects. Package flame/service serves tasks.
//
//	client, err := flame.Connect(ctx)
//	session, err := client.CreateSession(ctx, flame.SessionSpec{Application: "square"})
//	nine, err := flame.Run[int](ctx, session, 3)
//	for square, err := range flame.Map[int](ctx, session, slices.Values(numbers)) {
//	}
//
// Everything is safe for concurrent use.
package flame

import (
	"cmp"
	"context"

	"flame/internal/config"
	"flame/internal/dial"
	"flame/internal/link"
	v1 "flame/internal/pb/v1"
)

// Client is a connection to a cluster. It reconnects by itself.
type Client struct {
	manager *dial.Manager
	cache   *dial.Cache
	link    *link.Link
}

// Options win over flame.yaml, and over the variables named here.
type Options struct {
	// Endpoint is the manager's URL, or several with commas between (FLAME_ENDPOINT).
	Endpoint string
	// APIKey identifies the client (FLAME_API_KEY).
	APIKey string
	// CAFile has the authority to trust instead of the system's (FLAME_CA_FILE).
	CAFile string
	// CertFile and KeyFile identify a client that has no key (FLAME_CERT_FILE, FLAME_KEY_FILE).
	CertFile, KeyFile string
}

// Connect connects to FLAME_ENDPOINT, else to the endpoint in flame.yaml, else to this user's local
// cluster, which it starts if need be. The context limits only the connecting.
func Connect(ctx context.Context) (*Client, error) {
	return ConnectWith(ctx, Options{})
}

// ConnectWith is [Connect] with options.
func ConnectWith(ctx context.Context, options Options) (*Client, error) {
	settings, err := config.Load()
	if err != nil {
		return nil, err
	}
	files := config.TLS{CAFile: options.CAFile, CertFile: options.CertFile, KeyFile: options.KeyFile}
	settings.Endpoint = cmp.Or(options.Endpoint, settings.Endpoint)
	settings.APIKey = cmp.Or(options.APIKey, settings.APIKey)
	settings.TLS = files.Or(settings.TLS)
	settings.CacheTLS = files.Or(settings.CacheTLS)
	manager, cache, err := dial.Connect(ctx, settings)
	if err != nil {
		return nil, err
	}
	return &Client{manager: manager, cache: cache, link: link.Start(manager)}, nil
}

// Endpoint is the URL of the manager in use.
func (c *Client) Endpoint() string {
	return c.manager.Endpoint()
}

// Close disconnects, and whatever still waits gets [ErrCancelled]. Sessions stay open, and tasks
// that the cluster has accepted go on. The error is always nil.
func (c *Client) Close() error {
	c.link.Close()
	c.manager.Close()
	c.cache.Close()
	return nil
}

// call calls until the manager answers. The method is told whether an earlier try may have taken effect.
func call[Reply any](
	ctx context.Context, c *Client, method func(frontend v1.FrontendClient, again bool) (Reply, error),
) (reply Reply, err error) {
	err = c.manager.Call(ctx, func(attempt *dial.Attempt) (err error) {
		reply, err = method(v1.NewFrontendClient(attempt), attempt.Again)
		return err
	})
	return reply, err
}
