package agents

import (
	"cmp"
	"context"
	"crypto/rand"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/signing"
	"github.com/agentroot/agentroot/store"
)

const (
	// resignBatch is small enough that a registration queued behind one waits some milliseconds.
	resignBatch = 256
	resignLease = 3 * time.Second
)

// Resigner returns the chore that moves AIDs off revoked and retiring roots. It keeps no progress of
// its own: what is left to do is whatever still carries such a key, so any replica resumes it.
func (s *Service) Resigner() func(context.Context) error {
	holder := rand.Text()
	emptyAt := map[string]time.Time{} // nothing returns to a key that is not active, unless the clock goes back
	return func(ctx context.Context) error {
		for _, key := range s.View().Keys.All {
			now := s.Clock.Now()
			if at, empty := emptyAt[key.Kid()]; !signing.MustMoveAIDs(&key) || (empty && !now.Before(at)) {
				continue
			}
			done, err := s.drain(ctx, key.Serial, holder)
			if err == nil && done && key.Retiring {
				err = s.Signing.FinishRetiring(ctx, key.Kid())
			}
			if err != nil {
				return err
			}
			if done {
				emptyAt[key.Kid()] = s.Clock.Now()
			}
		}
		return nil
	}
}

// drain makes one pass over a key's live AIDs, and reports whether none is left.
func (s *Service) drain(ctx context.Context, key int32, holder string) (empty bool, err error) {
	isEmpty := func() (bool, error) {
		left, err := s.Store.AgentsSignedBy(ctx, key, s.Clock.Now(), 0, 1)
		return len(left) == 0 && err == nil, err
	}
	if empty, err := isEmpty(); empty || err != nil {
		return empty, err
	}
	if err := s.resignAll(ctx, key, holder); err != nil {
		return false, err
	}
	return isEmpty()
}

// resignAll does nothing while another replica is at it.
func (s *Service) resignAll(ctx context.Context, key int32, holder string) (err error) {
	defer s.Signing.EndLease(ctx, "resign", holder) // if this replica's signer fails, another's may work
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0) + 1) // one more, since each also waits for its commit
	for after := int64(0); ; {
		var agents []*store.Agent
		var leased bool
		if leased, err = s.Store.Lease(ctx, "resign", holder, resignLease); leased {
			agents, err = s.Store.AgentsSignedBy(ctx, key, s.Clock.Now(), after, resignBatch)
		}
		if len(agents) == 0 {
			return cmp.Or(group.Wait(), err)
		}
		after = agents[len(agents)-1].LogIndex
		group.Go(func() error { return s.resign(ctx, agents) })
	}
}

// resign moves AIDs to the active root with all else unchanged, and updates agents in place.
// It leaves alone a row that changed since it was read, and marks one that fails its own check.
func (s *Service) resign(ctx context.Context, agents []*store.Agent) error {
	return s.RetryStale(ctx, func() error {
		keys := s.View().Keys
		root := s.Signing.Signer(ctx, keys, aip.PurposeRoot)
		next := make([]*store.Agent, len(agents))
		for i, a := range agents {
			next[i] = new(*a)
			aid, err := storedAID(keys, a)
			next[i].Damaged = err != nil
			if err != nil {
				s.Log.Error("an AID fails its own signature check, and is not signed again", "agent_id", a.ID, "error", err)
			} else if err := setAID(next[i], aid, keys, root); err != nil {
				return err
			}
		}
		var unchanged []bool
		err := s.CommitOn(ctx, journal.Normal, journal.System, func(tx *store.Tx) (err error) {
			if err := keys.Check(tx.Head); err != nil {
				return err
			}
			if unchanged, err = tx.Unchanged(next...); err != nil {
				return err
			}
			var save []*store.Agent
			for i, a := range next {
				switch {
				case !unchanged[i]:
					continue
				case a.Damaged:
					tx.Append(journal.System.Event(journal.EventAgentDamaged, a.ID, ""))
				default:
					recordAID(tx, a, journal.System.Event(journal.EventAgentSignedAgain, a.ID, ""))
				}
				save = append(save, a)
			}
			tx.SaveAgents(save...)
			return nil
		})
		for i := range unchanged {
			if err == nil && unchanged[i] {
				*agents[i] = *next[i]
			}
		}
		return err
	})
}

// resignDead signs again, now, those of agents that a lookup would otherwise find with a revoked key's signature.
func (s *Service) resignDead(ctx context.Context, agents ...*store.Agent) error {
	var dead []*store.Agent
	for _, a := range agents {
		if s.awaitsSignature(a) {
			dead = append(dead, a)
		}
	}
	if len(dead) == 0 {
		return nil
	}
	return s.resign(ctx, dead)
}

func (s *Service) awaitsSignature(a *store.Agent) bool {
	keys := s.View().Keys
	if !keys.Withdrawn(a.SigningKey) || a.Status == api.AgentRevoked || !s.Clock.Now().Before(a.ExpiresAt) {
		return false
	}
	if a.Damaged { // unless someone has put the signed bytes back
		_, err := storedAID(keys, a)
		return err == nil
	}
	return true
}
