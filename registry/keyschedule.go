package registry

import (
	"context"
	"errors"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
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
		return (next == aip.StatusDeprecated || next == aip.StatusRetired) && !at.IsZero() && !r.config.Now().Before(at)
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
