package registry

import (
	"context"
	"slices"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// Keys describes every root and token key there ever was, oldest first.
func (r *Registry) Keys(ctx context.Context) ([]api.Key, error) {
	if err := r.sync(ctx); err != nil {
		return nil, err
	}
	tallies, err := r.store.Tallies(ctx, r.clock.Now())
	return r.describeKeys(tallies), err
}

func (r *Registry) describeKeys(tallies []store.Tally) (described []api.Key) {
	keys := r.view().keys
	for _, key := range keys.all {
		if key.Purpose == aip.PurposeLog {
			continue
		}
		d := api.Key{Kid: key.Kid(), Purpose: key.Purpose, Status: key.Status, Algorithm: key.Public.Algorithm(),
			Signer: key.Signer, PublicKey: key.Public.JWK(), CreatedAt: key.CreatedAt, ActivatedAt: key.ActivatedAt,
			DeprecatedAt: key.DeprecatedAt, RetiredAt: key.RetiredAt, RevokedAt: key.RevokedAt, Reason: key.Reason, Retiring: key.Retiring}
		if key.Status == aip.StatusPending {
			d.EligibleAt = key.EligibleAt
		}
		d.NextStatus, d.NextAt = r.nextFor(keys, &key)
		for _, t := range tallies {
			if t.SigningKey != key.Serial || t.Status == api.AgentRevoked {
				continue
			}
			if d.LiveAIDs += t.Live; t.Damaged {
				d.DamagedAIDs += t.Live
			} else if shedsAIDs(&key) {
				d.AIDsToSign += t.Live
			}
		}
		described = append(described, d)
	}
	return described
}

// changeKey is changeKeys for a request about one key, which plan returns.
func (r *Registry) changeKey(ctx context.Context, actor Actor, plan func(*keyChange) (*store.SigningKey, error)) (api.KeyChange, error) {
	var subject *store.SigningKey
	err := r.changeKeys(ctx, actor, func(c *keyChange) (err error) {
		subject, err = plan(c)
		return err
	})
	if err != nil {
		return api.KeyChange{}, err
	}
	keys, err := r.Keys(ctx)
	if err != nil { // the change stands; a 503 here would invite a second rotation
		keys = r.describeKeys(nil)
	}
	change := api.KeyChange{Key: api.Key{Kid: subject.Kid(), Purpose: subject.Purpose}}
	change.Keys = slices.DeleteFunc(keys, func(k api.Key) bool { return k.Purpose != subject.Purpose })
	if i := slices.IndexFunc(change.Keys, func(k api.Key) bool { return k.Kid == subject.Kid() }); i >= 0 {
		change.Key = change.Keys[i]
	}
	return change, nil
}
