package flame

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"flame/internal/fault"
	"flame/internal/packed"
	v1 "flame/internal/pb/v1"
)

// The cluster's defaults. They are sent, so that a spec equals what the cluster then shows.
const (
	defaultMaxInstances = 1_000_000
	defaultDelayRelease = time.Minute
)

// Isolation is what keeps an instance apart from its worker's machine.
type Isolation int

// The levels of isolation, from the weakest.
const (
	IsolationNone Isolation = iota
	IsolationSandbox
	IsolationMicroVM
)

// Shim is how a worker talks to an application's command.
type Shim int

// The shims.
const (
	ShimHost  Shim = iota // the command uses a Flame SDK
	ShimStdio             // it reads stdin and writes stdout
	ShimHTTP              // it is a web server
	ShimWasm              // it is a WASI component
)

// ApplicationSpec says how to start an instance. It has the keys of an application file.
type ApplicationSpec struct {
	// Command runs directly, with no shell.
	Command          string
	Arguments        []string
	Environment      map[string]string
	WorkingDirectory string
	// Secrets are variables whose values the cluster never shows.
	Secrets map[string]string
	// URL is a package, and Installer is "binary" or "python".
	URL, Installer string
	Shim           Shim
	ShimOptions    map[string]string
	Isolation      Isolation
	// Network lets an isolated instance reach the outside.
	Network bool
	// MaxInstances, if set, limits the instances of all its sessions together.
	MaxInstances int
	// DelayRelease is how long an idle instance waits for a task: a minute if zero, not at all if negative.
	DelayRelease time.Duration
	Description  string
	Labels       []string
}

// Resources are whole CPUs, bytes of memory and whole GPUs.
type Resources struct {
	CPU    int
	Memory int64
	GPU    int
}

// SessionSpec describes a session. Only Application is needed.
type SessionSpec struct {
	Application string
	// ID is by default the application's name and six random characters.
	ID string
	// CommonData and Tokens go to every instance. The cluster never shows the tokens.
	CommonData []byte
	Tokens     map[string]string
	// MinInstances and MaxInstances, if set, bound how many processes serve the session.
	MinInstances, MaxInstances int
	// BatchSize above 1 makes a gang: instances start that many together, or not at all.
	BatchSize int
	// Resources are reserved for each instance's life. Without them, it holds a CPU only while it works.
	Resources Resources
	// Priority orders sessions: the higher gets instances first.
	Priority int
	// Retries are further attempts for a task that fails, crashes or times out.
	Retries int
	// Timeout, if set, is the longest that one attempt may run.
	Timeout time.Duration
	// Concurrency is how many tasks one instance runs at once, if its service can.
	Concurrency int
	// IdleTimeout, if set, makes it a lease: one instance, calls in order, closed once idle for this long.
	IdleTimeout time.Duration
	// Isolation and Network add to what the application asks for.
	Isolation Isolation
	Network   bool
}

func (s ApplicationSpec) message() (*v1.ApplicationSpec, error) {
	var check checker
	delayRelease := max(0, cmp.Or(s.DelayRelease, defaultDelayRelease))
	message := &v1.ApplicationSpec{
		Command:          unlessZero(s.Command),
		Arguments:        s.Arguments,
		WorkingDirectory: unlessZero(s.WorkingDirectory),
		Secrets:          maps.Clone(s.Secrets),
		Url:              unlessZero(s.URL),
		Installer:        unlessZero(s.Installer),
		ShimOptions:      s.ShimOptions,
		Isolation:        check.isolation(s.Isolation),
		Network:          s.Network,
		MaxInstances:     new(check.count("MaxInstances", cmp.Or(s.MaxInstances, defaultMaxInstances))),
		DelayRelease:     new(roundUp(delayRelease, time.Second)),
		Description:      unlessZero(s.Description),
		Labels:           s.Labels,
	}
	for _, name := range slices.Sorted(maps.Keys(s.Environment)) {
		message.Environments = append(message.Environments, &v1.Environment{Name: name, Value: s.Environment[name]})
	}
	switch Shim(check.upTo("Shim", int64(s.Shim), int64(ShimWasm))) {
	case ShimStdio:
		message.OwnShim = v1.OwnShim_Stdio
	case ShimHTTP:
		message.OwnShim = v1.OwnShim_Http
	case ShimWasm:
		message.Shim = v1.Shim_Wasm
	}
	return message, check.err
}

func (s SessionSpec) message() (*v1.SessionSpec, error) {
	check := checker{packed.Check("the session's common data", s.CommonData)}
	message := &v1.SessionSpec{
		Application:   s.Application,
		CommonData:    s.CommonData,
		Tokens:        s.Tokens,
		MinInstances:  check.count("MinInstances", s.MinInstances),
		MaxInstances:  unlessZero(check.count("MaxInstances", s.MaxInstances)),
		BatchSize:     max(1, check.count("BatchSize", s.BatchSize)),
		Priority:      check.count("Priority", s.Priority),
		Retries:       check.count("Retries", s.Retries),
		TimeoutMs:     check.milliseconds("Timeout", s.Timeout),
		Concurrency:   check.count("Concurrency", s.Concurrency),
		IdleTimeoutMs: check.milliseconds("IdleTimeout", s.IdleTimeout),
		Isolation:     check.isolation(s.Isolation),
		Network:       s.Network,
	}
	if s.Resources != (Resources{}) {
		message.Resreq = &v1.ResourceRequirement{
			Cpu:    uint64(check.count("Resources.CPU", s.Resources.CPU)),
			Memory: uint64(check.upTo("Resources.Memory", s.Resources.Memory, math.MaxInt64)),
			Gpu:    int32(check.count("Resources.GPU", s.Resources.GPU)),
		}
	}
	return message, check.err
}

// checker keeps the first number that its field of a message cannot hold.
type checker struct {
	err error
}

func (c *checker) upTo(field string, value, limit int64) int64 {
	if c.err != nil {
		return value
	}
	if value < 0 {
		c.err = fault.Errorf(ErrInvalidArgument, "%s cannot be negative", field)
	} else if value > limit {
		c.err = fault.Errorf(ErrInvalidArgument, "%s is %d; the limit is %d", field, value, limit)
	}
	return value
}

func (c *checker) count(field string, value int) uint32 {
	return uint32(c.upTo(field, int64(value), math.MaxInt32))
}

func (c *checker) isolation(level Isolation) v1.Isolation {
	return v1.Isolation(c.upTo("Isolation", int64(level), int64(IsolationMicroVM)))
}

func (c *checker) milliseconds(field string, value time.Duration) *uint64 {
	c.upTo(field, int64(value), math.MaxInt64)
	return unlessZero(uint64(roundUp(value, time.Millisecond)))
}

func roundUp(duration, unit time.Duration) int64 {
	return int64(duration/unit + min(1, duration%unit))
}

func unlessZero[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}
