package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/agentroot/agentroot/internal/terminal"
	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

func (r *revokeCmd) revokeMany(ctx context.Context, a *app, c *connection, request api.Revoke) error {
	noMatch := func(answer *api.Revoked) error {
		if request.Operator != "" {
			note("An operator's name must match exactly, in case too.")
		}
		return a.result(answer, "No agent matches.")
	}
	total := int64(-1)
	if r.DryRun || !a.Yes {
		rehearsal := request
		rehearsal.DryRun = true
		matched, err := c.Revoke(ctx, rehearsal)
		if err != nil {
			return err
		}
		if matched.Matched == nil || matched.Count == 0 {
			return noMatch(matched)
		}
		total = matched.Count
		request.Expect = matched.Digest
		names := namesOf(matched.Matched)
		if r.DryRun {
			return a.result(matched, "This would revoke %s: %s", plural(matched.Count, "agent"), names)
		}
		if err := a.confirm(ctx, "This revokes %s at %s, for good: %s", plural(matched.Count, "agent"), c.url, names); err != nil {
			return err
		}
	}
	revoked, err := revokeInBulk(ctx, c, request, total)
	if err != nil {
		return err
	}
	if revoked.Matched == nil || revoked.Count == 0 {
		return noMatch(revoked)
	}
	return a.revoked(revoked, plural(revoked.Count, "agent"))
}

func namesOf(matched *api.Matched) string {
	names := strings.Join(matched.AgentIDs, ", ")
	if more := matched.Count - int64(len(matched.AgentIDs)); more > 0 {
		names += fmt.Sprintf(" and %d more", more)
	}
	return names
}

func (r *revokeCmd) revokeWorkload(ctx context.Context, a *app, c *connection, request api.Revoke) error {
	request.Target = r.Target
	request.DryRun = true
	matched, err := c.Revoke(ctx, request)
	if err != nil {
		return err
	}
	what := func(answer *api.Revoked) string {
		return fmt.Sprintf("the workload %s and its %s", answer.Target, plural(cmp.Or(answer.Matched, &api.Matched{}).Count, "instance"))
	}
	if matched.Matched != nil && matched.Count == 0 {
		note("No instance of %s is running. If you expected some, check the name with \"registryctl agents list\".", matched.Target)
	}
	if r.DryRun {
		return a.result(matched, "This would revoke %s.", what(matched))
	}
	if err := a.confirm(ctx, "This revokes %s at %s.\nNone can join until an admin runs \"registryctl trust allow %s\".", what(matched), c.url, matched.Target); err != nil {
		return err
	}
	request.DryRun = false
	revoked, err := revokeInBulk(ctx, c, request, cmp.Or(matched.Matched, &api.Matched{Count: -1}).Count)
	if err != nil {
		return err
	}
	return a.revoked(revoked, what(revoked))
}

// revokeInBulk shows the progress of a revocation that may be long. total is -1 if it is not known.
func revokeInBulk(ctx context.Context, c *connection, request api.Revoke, total int64) (*api.Revoked, error) {
	watching, stop := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	watcher.Go(func() { showRevoked(watching, c, total) }) // aside, since an overloaded registry takes revocations first
	revoked, err := c.Revoke(ctx, request)
	stop()
	watcher.Wait()
	noteUnfinished(err, "revoked")
	if err == nil && revoked.Matched != nil && (revoked.Count < total || (total < 0 && revoked.Count == 0)) {
		note("Agents that were revoked already are not counted, nor those of an attempt whose answer was lost.")
	}
	return revoked, err
}

// noteUnfinished says what a failure means for a change in bulk.
func noteUnfinished(err error, verb string) {
	switch problem, answered := errors.AsType[*api.Problem](err); {
	case answered && problem.Code == "matches_changed":
		note("With --yes there is no preview, and whatever matches at that moment is %s.", verb)
		note("If the connection was cut, the request was repeated, and its first attempt may have %s some or all of them.", verb)
	case err != nil && (!answered || client.IsOutage(err)):
		note("Some of the agents may not be %s yet. A registry that is still running finishes by itself: run this again to be sure.", verb)
	}
}

// showRevoked follows the registry's count of revoked agents, in which others' revocations show too.
func showRevoked(ctx context.Context, c *connection, total int64) {
	before, err := c.Stats(ctx)
	if err != nil || !timing.Pause(ctx, time.Second) {
		return
	}
	progress := terminal.NewProgress("Revoking", total)
	defer progress.Close()
	for more := true; more; more = timing.Pause(ctx, 500*time.Millisecond) {
		if stats, err := c.Stats(ctx); err == nil {
			progress.Add(stats.Agents.Revoked - before.Agents.Revoked)
			before = stats
		}
	}
}
