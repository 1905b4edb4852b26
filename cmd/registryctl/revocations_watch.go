package main

import (
	"context"
	"iter"
	"log/slog"
	"math"
	"os"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/sdk/verifier"
)

type revocationsWatch struct {
	Count int `placeholder:"N" help:"Stop after this many changes. Default: run until interrupted."`
}

// change is a line of "revocations watch --json".
type change struct {
	Version       int64     `json:"version"`
	Change        string    `json:"change"` // added or removed
	Type          string    `json:"type"`
	Target        string    `json:"target"`
	UserRef       string    `json:"user_ref,omitzero"`
	BelowRevision int64     `json:"below_revision,omitzero"`
	RevokedAt     time.Time `json:"revoked_at"`
	Reason        string    `json:"reason"`
}

func (w *revocationsWatch) Run(ctx context.Context, a *app, c *connection) error {
	// The client's errors say better than the verifier's what to do about a first failure.
	if _, err := c.RevocationsSince(ctx, math.MaxInt64); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var held *aip.Revocations
	var failed error
	shown := 0
	follower, err := verifier.New(ctx, c.url, "", verifier.WithHTTPClient(c.http), verifier.WithCredential(c.credential),
		verifier.WithLogger(slog.New(slog.NewTextHandler(os.Stderr, nil))),
		verifier.WithObserver(func(l *aip.List) {
			if held == nil {
				held = new(aip.Revocations)
				held.Apply(l)
				note("Watching %s from version %d. Ctrl-C ends it.", c.url, l.Version)
				return
			}
			for verb, r := range changes(held, l) {
				if ctx.Err() != nil {
					return
				}
				if a.JSON {
					failed = printJSONLine(change{l.Version, verb, kindOf(r), r.ID, r.UserRef, r.BelowRevision, r.RevokedAt, r.Reason})
				} else {
					failed = say("%s  v%d  %-7s  %s %s  %s", stamp(l.LastUpdated), l.Version, verb, kindOf(r), targetOf(r), r.Reason)
				}
				if shown++; failed != nil || shown == w.Count {
					stop()
				}
			}
			held.Apply(l)
		}))
	if err != nil {
		return err
	}
	<-ctx.Done()
	if err := follower.Close(); err != nil {
		return err
	}
	return failed
}

// changes yields what l would alter in held. Deltas may repeat entries, and a full list says nothing of removals.
func changes(held *aip.Revocations, l *aip.List) iter.Seq2[string, aip.Revocation] {
	return func(yield func(string, aip.Revocation) bool) {
		var listed aip.Revocations
		listed.Apply(l)
		var leaving []aip.Revocation
		if l.Since == nil {
			leaving = held.All()
		} else if l.Removed != nil {
			leaving = slices.Collect(l.Removed.All())
		}
		for _, r := range leaving {
			old, was := held.Find(r.EntryID)
			if _, stays := listed.Find(r.EntryID); was && !stays && !yield("removed", old) {
				return
			}
		}
		for _, r := range listed.All() {
			old, was := held.Find(r.EntryID)
			same := was && old.Reason == r.Reason && old.BelowRevision == r.BelowRevision && old.RevokedAt.Equal(r.RevokedAt)
			if !same && !yield("added", r) {
				return
			}
		}
	}
}
