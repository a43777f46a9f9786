package dial

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"flame/internal/config"
	"flame/internal/fault"
)

// localCluster is what this user's cluster says of itself in run/cluster.json.
type localCluster struct {
	// PID is 0 while it starts.
	PID      int    `json:"pid"`
	Endpoint string `json:"endpoint"`
	OnDemand bool   `json:"on_demand"`
	// CAFile is the authority to trust, if it uses TLS.
	CAFile string `json:"ca_file"`
}

// runningLocal gives nil unless the cluster is ready and holds its lock.
func runningLocal() *localCluster {
	directory := filepath.Join(config.Home(), "run")
	var cluster localCluster
	content, err := os.ReadFile(filepath.Join(directory, "cluster.json"))
	if err != nil {
		return nil
	}
	err = json.Unmarshal(content, &cluster)
	if err != nil || cluster.PID <= 0 {
		return nil
	}
	lock, err := os.Open(filepath.Join(directory, "cluster.lock"))
	if err != nil {
		return nil
	}
	defer lock.Close()
	err = syscall.Flock(int(lock.Fd()), syscall.LOCK_SH|syscall.LOCK_NB)
	if err != syscall.EWOULDBLOCK {
		return nil
	}
	return &cluster
}

// ensureLocal gives the local cluster, after starting or replacing it if need be. Any command of
// the executable does that first, and only the executable can tell whether a cluster is of its own build.
func ensureLocal(ctx context.Context) (*localCluster, error) {
	executable, found := findExecutable()
	if !found {
		if cluster := runningLocal(); cluster != nil {
			return cluster, nil
		}
		return nil, fault.New(fault.InvalidConfig, "no endpoint is configured, and there is no `flame` executable "+
			"to start a local cluster with; put it on PATH, or set FLAME_ENDPOINT")
	}
	var stderr bytes.Buffer
	command := exec.CommandContext(ctx, executable, "ctl", "list", "--node")
	command.Stderr = &stderr
	err := command.Run()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	notices, failure, _ := strings.Cut("\n"+stderr.String(), "\nerror: ")
	notices = strings.TrimSpace(notices)
	if notices != "" {
		os.Stderr.WriteString(notices + "\n")
	}
	// If the cluster refused the command's credentials, it may yet take ours.
	if cluster := runningLocal(); cluster != nil {
		return cluster, nil
	}
	why := "it stopped at once"
	if err != nil {
		why = err.Error()
	}
	return nil, fault.New(fault.InvalidConfig,
		cmp.Or(strings.TrimSpace(failure), executable+" did not start the local cluster: "+why))
}

// findExecutable looks beside this program, and then on PATH.
func findExecutable() (path string, found bool) {
	self, _ := os.Executable()
	for _, candidate := range []string{filepath.Join(filepath.Dir(self), "flame"), "flame"} {
		// A program that is itself called flame must not run itself.
		if path, err := exec.LookPath(candidate); err == nil && path != self {
			return path, true
		}
	}
	return "", false
}
