//go:build e2e

package faults

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

// loadPrefix marks the load's agents. Their entries are live for as long as any test runs.
const loadPrefix = "load-"

var errBroken = errors.New("a promise is broken")

// A ledger is what clients were told.
type ledger struct {
	mu          *sync.Mutex
	agents      map[string]api.Agent
	revocations map[string]int64   // by agent: the version that acknowledged it
	lists       map[int64][]string // by version: the load's agents on it, sorted
	versions    map[string]int64   // by replica: the last one served
	checkpoints map[string]bool
}

func newLedger() ledger {
	return ledger{&sync.Mutex{}, map[string]api.Agent{}, map[string]int64{}, map[int64][]string{}, map[string]int64{}, map[string]bool{}}
}

func (l ledger) registered(r *client.Registered, err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.agents[r.AgentID] = r.Agent
	}
	return err
}

func (l ledger) revoked(r *api.Revoked, err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.revocations[r.Target] = r.Version
	}
	return err
}

func (l ledger) revokedAt(id string) (version int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.revocations[id]
}

func (l ledger) agentsSoFar() map[string]api.Agent {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.agents)
}

// fetchList returns a replica's full list, verified against its JWKS. It may have expired.
func fetchList(ctx context.Context, url string) (*aip.List, error) {
	document, err := get(ctx, url+"/v1/revocations")
	if err != nil {
		return nil, err
	}
	jwks, err := get(ctx, url+"/v1/jwks")
	if status, _ := problem(err); err != nil && status == 0 {
		return nil, err
	}
	keys, err := aip.ParseKeySet(jwks)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errBroken, err)
	}
	list, err := aip.Trust{Keys: keys}.VerifyList(document, time.Now())
	if list == nil {
		return nil, fmt.Errorf("%w: %w", errBroken, err)
	}
	return list, nil
}

// watch notes what a replica publishes now. Only one goroutine watches each replica.
func (l ledger) watch(ctx context.Context, url string) error {
	list, err := fetchList(ctx, url)
	if err != nil {
		return err
	}
	var ids []string
	for _, entry := range list.Agents {
		if strings.HasPrefix(entry.AgentID, loadPrefix) {
			ids = append(ids, entry.AgentID)
		}
	}
	slices.Sort(ids)
	checkpoint, err := get(ctx, url+"/v1/log/checkpoint")
	l.mu.Lock()
	defer l.mu.Unlock()
	if list.Version < l.versions[url] {
		return fmt.Errorf("%w: %s went back from version %d to %d", errBroken, url, l.versions[url], list.Version)
	}
	if before, seen := l.lists[list.Version]; seen && !slices.Equal(before, ids) {
		return fmt.Errorf("%w: version %d was %v, and is now %v", errBroken, list.Version, before, ids)
	}
	if l.versions[url], l.lists[list.Version] = list.Version, ids; err == nil {
		l.checkpoints[string(checkpoint)] = true
	}
	return err
}
