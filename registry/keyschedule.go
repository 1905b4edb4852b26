package registry

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/store"
)

// nextFor says what happens to a key by itself, and when, if a clock decides that.
func (r *Registry) nextFor(keys *keyring, key *store.SigningKey) (aip.KeyStatus, time.Time) {
	switch {
	case key.Purpose == aip.PurposeLog:
	case key.Retiring:
		return aip.StatusRetired, time.Time{}
	case key.Status == aip.StatusPending:
		return aip.StatusActive, r.rotationAt(keys, key.Purpose)
	case key.Status == aip.StatusActive:
		return aip.StatusDeprecated, r.rotationAt(keys, key.Purpose)
	case key.Status == aip.StatusDeprecated:
		return aip.StatusRetired, r.retirementAt(key)
	}
	return "", time.Time{}
}

func (r *Registry) rotationAt(keys *keyring, purpose aip.Purpose) time.Time {
	period := r.config.RootRotation
	if purpose == aip.PurposeToken {
		period = r.config.TokenRotation
	}
	return later(keys.active(purpose).ActivatedAt.Add(period), keys.spare(purpose).EligibleAt)
}

func (r *Registry) retirementAt(key *store.SigningKey) time.Time {
	return later(key.DeprecatedAt.Add(r.config.KeyGrace), key.NeededUntil)
}

// advanceKeys makes the rotations and retirements that are due. One that fails does not hold up the others.
func (r *Registry) advanceKeys(ctx context.Context) (err error) {
	due := func(keys *keyring, key *store.SigningKey) bool {
		next, at := r.nextFor(keys, key)
		return (next == aip.StatusDeprecated || next == aip.StatusRetired) && !at.IsZero() && !r.clock.Now().Before(at)
	}
	if err := r.redateKeys(ctx); err != nil {
		return err
	}
	keys := r.view().keys
	for i := range keys.all {
		if key := &keys.all[i]; due(keys, key) {
			err = errors.Join(err, r.changeKeys(ctx, system, func(c *keyChange) error {
				switch key := c.keys.byKid(key.Kid()); {
				case !due(c.keys, key): // another replica was quicker
				case key.Status == aip.StatusActive:
					return c.rotate(key.Purpose)
				default:
					c.move(new(*key), aip.StatusRetired, "")
				}
				return nil
			}))
		}
	}
	return err
}

func lastDate(key *store.SigningKey) time.Time {
	return slices.MaxFunc([]time.Time{key.CreatedAt, key.ActivatedAt, key.DeprecatedAt, key.RetiredAt, key.RevokedAt}, time.Time.Compare)
}

// redateKeys brings the dates that a clock set while it was ahead back to now. Otherwise no key could rotate until that time came.
func (r *Registry) redateKeys(ctx context.Context) error {
	ahead := func(key *store.SigningKey) bool { return clock.Ahead(lastDate(key), r.clock.Now()) }
	first := r.view().keys.find(ahead)
	if first == nil {
		return nil
	}
	r.clock.WasAhead("signing keys get new dates", lastDate(first))
	return r.changeKeys(ctx, system, func(c *keyChange) error {
		for _, key := range c.keys.all {
			if !ahead(&key) {
				continue
			}
			c.then(func(tx *store.Tx) error {
				wait := key.EligibleAt.Sub(key.CreatedAt)
				for _, date := range []*time.Time{&key.CreatedAt, &key.ActivatedAt, &key.DeprecatedAt, &key.RetiredAt, &key.RevokedAt} {
					*date = earlier(*date, tx.Now)
				}
				key.EligibleAt = key.CreatedAt.Add(wait)
				tx.RedateKey(key)
				tx.Append(system.event(eventKeyRedated, key.Kid(), ""))
				return nil
			})
		}
		return nil
	})
}
