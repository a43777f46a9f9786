package dial

import (
	"cmp"
	"context"
	"sync"
	"time"

	"flame/internal/config"
	"flame/internal/fault"
)

// How long calls wait for a node that has worked before, so that its restart goes unnoticed.
const restartPatience = 30 * time.Second

// Cache is the way to the nodes of the object cache.
type Cache struct {
	// Endpoint is the node for new objects. It is empty if the cluster has none.
	Endpoint string

	channels *channels
	// answered has the endpoints that ever did.
	answered sync.Map
}

func newCache(settings config.Client, clusterEndpoint string, apiKeyMayBeSeen bool) *Cache {
	return &Cache{
		Endpoint: cmp.Or(settings.CacheEndpoint, clusterEndpoint),
		channels: newChannels(cache, settings.CacheTLS, settings, apiKeyMayBeSeen),
	}
}

// Close ends every call.
func (c *Cache) Close() {
	c.channels.close()
}

// Call calls until the node answers. Unless it is repeatable, a call is tried again only if it never left.
func (c *Cache) Call(ctx context.Context, endpoint string, repeatable bool, call func(*Attempt) error) error {
	giveUp := time.Now().Add(firstPatience)
	if _, ok := c.answered.Load(endpoint); ok {
		giveUp = time.Now().Add(restartPatience)
	}
	for {
		channel, err := c.channels.get(endpoint)
		if err != nil {
			return err
		}
		attempt := &Attempt{channel: channel}
		err = attempt.run(ctx, call)
		if !IsAway(err) {
			c.answered.Store(endpoint, nil)
			return err
		}
		if (attempt.mayHaveArrived() && !repeatable) || time.Now().After(giveUp) {
			return fault.Errorf(fault.Unavailable, "cannot reach the object cache at %s: %v", endpoint, err)
		}
		if err := pause(ctx); err != nil {
			return err
		}
	}
}
