package agents

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/trust"
	"github.com/agentroot/agentroot/store"
)

// lingering is how long an expired instance stays in lists and counts. It is more than replicas' clocks may differ by.
const lingering = 15 * time.Minute

// RevokeWorkload stops a workload from joining, and then revokes its instances. If it is cut short, a repeat does the rest.
// The stop is an entry on the list, so that a restore keeps it as it keeps any revocation.
func (s *Bulk) RevokeWorkload(ctx context.Context, actor journal.Actor, req api.Revoke, reason string) (api.Revoked, error) {
	if (req != api.Revoke{Type: req.Type, Target: req.Target, Reason: req.Reason, DryRun: req.DryRun}) {
		return api.Revoked{}, refusal.Invalidf("the type workload takes a target, and no filter: nothing was revoked")
	}
	workload, err := workloadName("target", req.Target)
	if err != nil {
		return api.Revoked{}, err
	}
	if err := checkReach(actor, "target", workload+"@"); err != nil {
		return api.Revoked{}, err
	}
	var entry store.Revocation
	err = s.Commit(ctx, actor, func(tx *store.Tx) (err error) {
		if entry, err = workloadEntry(tx, actor, workload); err != nil || entry.Listed || req.DryRun {
			return err
		}
		entry = journal.NewEntry(tx, aip.WorkloadEntry(workload), reason, time.Time{})
		tx.SaveRevocations(entry)
		tx.Append(actor.Event(journal.EventWorkloadRevoked, workload, reason))
		return nil
	})
	if err != nil {
		return api.Revoked{}, err
	}
	result, err := s.revokeMatching(ctx, actor, store.AgentQuery{AgentFilter: api.AgentFilter{Workload: workload}}, req, reason)
	if !req.DryRun {
		result.RevokedAt = entry.RevokedAt
	}
	return result, err
}

// AllowWorkload lets a revoked workload join again. The instances that were revoked with it stay so. Repeating it is harmless.
func (s *Bulk) AllowWorkload(ctx context.Context, actor journal.Actor, name, reason string) (allowed api.Allowed, err error) {
	if allowed.Workload, err = workloadName("the workload", name); err != nil {
		return allowed, err
	}
	if err := input.Text("reason", reason, 256); err != nil {
		return allowed, err
	}
	if err := s.finishRevoking(ctx, actor, allowed.Workload); err != nil {
		return allowed, err
	}
	err = s.Commit(ctx, actor, func(tx *store.Tx) error {
		entry, err := workloadEntry(tx, actor, allowed.Workload)
		if entry.Listed {
			entry.Listed = false
			tx.SaveRevocations(entry)
			tx.Append(actor.Event(journal.EventWorkloadAllowed, allowed.Workload, reason))
		}
		allowed.Version = tx.Head.ListVersion
		return err
	})
	return allowed, err
}

// finishRevoking revokes the instances that a workload's revocation did not reach, if it was cut short. Only its entry keeps those out.
func (s *Bulk) finishRevoking(ctx context.Context, actor journal.Actor, workload string) error {
	if err := s.Sync(ctx); err != nil {
		return err
	}
	entry, revoked := s.Revocations().Find(aip.WorkloadEntry(workload))
	if !revoked {
		return nil
	}
	_, err := s.revokeMatching(ctx, actor, store.AgentQuery{AgentFilter: api.AgentFilter{Workload: workload}}, api.Revoke{}, entry.Reason)
	return err
}

// workloadName returns a name as it is stored. An instance's id in its place would match nobody, and pass for a clean result.
func workloadName(field, name string) (string, error) {
	if !aip.ValidAgentID(name) || strings.Contains(name, "@") {
		return "", refusal.Invalidf("%s must be a workload's name, which is an instance's id up to the @", field)
	}
	return strings.ToLower(name), input.NoCredential(field, name)
}

// workloadEntry returns an entry that is not listed if the workload is not revoked. It refuses a name that could be nobody's.
func workloadEntry(tx *store.Tx, actor journal.Actor, workload string) (store.Revocation, error) {
	entry, err := tx.Revocation(aip.WorkloadEntry(workload))
	if !errors.Is(err, store.ErrNotFound) {
		return entry, err
	}
	if known, err := tx.HadInstance(workload); known || err != nil {
		return entry, err
	}
	// Only an admin revokes a workload before it has joined. Such entries stay for good, and a manager could invent any number.
	if possible, err := trust.MayName(tx, workload); (possible && !journal.IsManager(actor)) || err != nil {
		return entry, err
	}
	return entry, refusal.New(refusal.NotFound, "workload_not_found", "no agent has joined as the workload %s: check the name with `registryctl agents list`", workload)
}

// EndInstances moves expired instances out of the way of lists and counts.
func (s *Service) EndInstances(ctx context.Context) error {
	due := func(now time.Time) (bool, error) { return s.Store.InstancesDue(ctx, now.Add(-lingering), now) }
	return s.WhileDue(ctx, due, func(tx *store.Tx) error {
		tx.EndInstances(tx.Now.Add(-lingering), journal.MaxEntries)
		// A clock that was ahead ended these. Revocations in bulk have passed them over since, so they cannot be trusted again.
		early, err := tx.EndedTooEarly(journal.MaxEntries)
		if err != nil || len(early) == 0 {
			return err
		}
		var ids []string
		for _, a := range early {
			ids = append(ids, a.ID)
		}
		_, err = revokeAgents(tx, journal.System, "clock_was_ahead", ids...)
		return err
	})
}
