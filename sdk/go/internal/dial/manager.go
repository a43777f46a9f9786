package dial

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"flame/internal/config"
	"flame/internal/fault"
	"flame/internal/pb/native"
)

const (
	protocol = 1
	// Among several managers, one may be about to take over.
	electionPatience = 15 * time.Second
)

// Manager is the way to whichever of a cluster's managers leads.
type Manager struct {
	// Patience is how long it may be away before waiting calls fail.
	Patience time.Duration

	channels *channels
	// local is the local cluster as first found, if no endpoint was configured.
	local *localCluster

	mutex sync.Mutex
	// The first of the endpoints is the one in use.
	endpoints []string
}

// Connect reaches the configured cluster, or else the local one.
func Connect(ctx context.Context, settings config.Client) (*Manager, *Cache, error) {
	m := &Manager{Patience: settings.Patience}
	if settings.Endpoint == "" {
		local, err := ensureLocal(ctx)
		if err != nil {
			return nil, nil, err
		}
		m.local = local
		settings.Endpoint = local.Endpoint
		authority := config.TLS{CAFile: local.CAFile}
		settings.TLS = settings.TLS.Or(authority)
		settings.CacheTLS = settings.CacheTLS.Or(authority)
	}
	m.channels = newChannels(manager, settings.TLS, settings, true)
	described, isPlain, err := m.open(ctx, settings.Endpoint)
	if err != nil {
		m.Close()
		return nil, nil, err
	}
	return m, newCache(settings, described.GetCacheEndpoint(), isPlain), nil
}

// open also says whether the endpoints are all without TLS.
func (m *Manager) open(ctx context.Context, list string) (described *native.ClusterStatus, isPlain bool, err error) {
	isPlain = true
	for endpoint := range strings.SplitSeq(list, ",") {
		endpoint = strings.TrimSpace(endpoint)
		if endpoint == "" {
			continue
		}
		address, err := parseAddress(endpoint, manager)
		if err != nil {
			return nil, false, err
		}
		m.endpoints = append(m.endpoints, endpoint)
		if address.tls {
			isPlain = false
		}
	}
	if len(m.endpoints) == 0 {
		return nil, false, fault.Errorf(fault.InvalidConfig, "invalid endpoint <%s>: expected host:port", list)
	}
	patience := firstPatience
	if len(m.endpoints) > 1 {
		patience = electionPatience
	}
	err = m.callWithin(ctx, patience, func(attempt *Attempt) (err error) {
		described, err = native.NewEngineClient(attempt).Describe(ctx, &native.Empty{})
		return err
	})
	if err == nil && described.OldestProtocol > protocol {
		err = fault.Errorf(fault.InvalidConfig,
			"the cluster runs Flame %s, which needs protocol %d or later, and this client speaks %d; upgrade the client",
			described.Version, described.OldestProtocol, protocol)
	}
	return described, isPlain, err
}

// Endpoint is the one in use.
func (m *Manager) Endpoint() string {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	return m.endpoints[0]
}

// Close ends every call.
func (m *Manager) Close() {
	m.channels.close()
}

// Try calls once. If that manager is away, the next call goes to the next of the list.
func (m *Manager) Try(ctx context.Context, call func(*Attempt) error) error {
	return m.try(ctx, &Attempt{}, call)
}

// Call calls until a manager answers.
func (m *Manager) Call(ctx context.Context, call func(*Attempt) error) error {
	return m.callWithin(ctx, m.Patience, call)
}

func (m *Manager) try(ctx context.Context, attempt *Attempt, call func(*Attempt) error) (err error) {
	endpoint := m.Endpoint()
	attempt.channel, err = m.channels.get(endpoint)
	if err != nil {
		return err
	}
	err = attempt.run(ctx, call)
	if IsAway(err) {
		m.mutex.Lock()
		defer m.mutex.Unlock()
		// Calls that fail together move on only once.
		if m.endpoints[0] == endpoint {
			m.endpoints = append(m.endpoints[1:], endpoint)
		}
	}
	return err
}

func (m *Manager) callWithin(ctx context.Context, patience time.Duration, call func(*Attempt) error) error {
	var giveUp time.Time
	attempt := &Attempt{}
	for tries := 1; ; tries++ {
		err := m.try(ctx, attempt, call)
		if !IsAway(err) {
			return err
		}
		if giveUp.IsZero() {
			giveUp = time.Now().Add(patience)
		}
		if time.Now().After(giveUp) && tries >= len(m.list()) {
			return m.Unreachable(err)
		}
		if err := pause(ctx); err != nil {
			return err
		}
		if err := m.FindAgain(ctx, true); err != nil {
			return err
		}
		attempt = &Attempt{Again: attempt.mayHaveArrived()}
	}
}

// FindAgain follows a local cluster that has moved. One that a person started is theirs to restart.
func (m *Manager) FindAgain(ctx context.Context, mayStart bool) (err error) {
	if m.local == nil {
		return nil
	}
	found := runningLocal()
	if found == nil && mayStart && m.local.OnDemand {
		found, err = ensureLocal(ctx)
	}
	if found != nil {
		m.mutex.Lock()
		defer m.mutex.Unlock()
		m.endpoints = []string{found.Endpoint}
	}
	return err
}

// Unreachable is the error once patience has run out.
func (m *Manager) Unreachable(cause error) error {
	hint := "check that the manager runs there, or unset FLAME_ENDPOINT and the configured endpoint to use a local cluster"
	if strings.Contains(cause.Error(), "certificate") {
		hint = "check FLAME_CA_FILE, FLAME_CERT_FILE and FLAME_KEY_FILE"
	} else if m.local != nil {
		hint = "start the local cluster with `flame up`"
	}
	return fault.Errorf(fault.Unavailable, "failed to connect to %s: %v; %s", strings.Join(m.list(), ","), cause, hint)
}

func (m *Manager) list() []string {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	return slices.Sorted(slices.Values(m.endpoints))
}
