package registry

import (
	"context"
	"fmt"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
)

// Health reports the replica's state from memory. Anyone may read it, so the causes stay in the log.
func (r *Registry) Health() api.Health {
	h := api.Health{Status: api.Healthy, Database: "ok", Signer: "ok", Issuer: r.identity.Issuer, PublicURL: r.config.PublicURL}
	if r.view().cutOff != nil {
		h.Database = "unavailable"
		h.Problems = append(h.Problems, "the database is unavailable: writes fail, and the last revocation list is served until it expires")
	} else if problem := r.logProblem.Load(); problem != nil && *problem != nil {
		h.Problems = append(h.Problems, "the transparency log is not growing")
	}
	if !r.signerHealthy() {
		h.Signer = "unavailable"
		h.Problems = append(h.Problems, "a signing key cannot sign: what needs it fails, and revocations are still recorded")
	}
	jump := r.clock.Jump()
	if jump != 0 {
		h.Problems = append(h.Problems, fmt.Sprintf("the clock has jumped by %v, so the replica signs and changes nothing: "+
			"set the clock, or restart the replica if the new time is right", jump.Round(time.Second)))
	} else if _, recent := r.clock.Trouble(); recent {
		h.Problems = append(h.Problems, "a clock jumped within the last 15 minutes: the log says how far")
	}
	if h.Database != "ok" || jump != 0 {
		h.Status = api.Unhealthy
	} else if len(h.Problems) > 0 {
		h.Status = api.Degraded
	}
	return h
}

// Stats counts agents, revocations and events.
func (r *Registry) Stats(ctx context.Context) (stats api.Stats, err error) {
	if err := r.confirm(ctx); err != nil {
		return stats, err
	}
	tallies, err := r.store.Tallies(ctx, r.clock.Now())
	for _, t := range tallies {
		switch t.Status {
		case api.AgentRevoked:
			stats.Agents.Revoked += t.All
		case api.AgentSuspended:
			stats.Agents.Suspended += t.All
		default:
			stats.Agents.Active += t.Live
			stats.Agents.Expired += t.All - t.Live
		}
	}
	head := r.view().head
	stats.Revocations, stats.ListVersion, stats.Events = r.listLength(), head.ListVersion, head.Size
	return stats, err
}

func (r *Registry) listLength() int {
	r.mirror.mu.RLock()
	defer r.mirror.mu.RUnlock()
	return r.mirror.revocations.Len()
}
