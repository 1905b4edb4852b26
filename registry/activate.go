package registry

import (
	"context"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// ActivateKey is RotateKey to one named spare, so that a repeated or late request rotates nothing.
func (r *Registry) ActivateKey(ctx context.Context, actor Actor, kid string, force bool) (api.KeyChange, error) {
	return r.changeKey(ctx, actor, func(c *keyChange) (*store.SigningKey, error) {
		key, err := c.copyOf(kid)
		switch {
		case err != nil || key.Status == aip.StatusActive:
			return key, err
		case key.Status != aip.StatusPending:
			return nil, refuse(Conflict, "not_the_spare", "the key is %s, and no longer the spare, so nothing was rotated: look at the keys again", key.Status)
		}
		return key, c.rotateTo(key, force)
	})
}
