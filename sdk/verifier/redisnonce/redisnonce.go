// Package redisnonce keeps used nonces in Redis, so that a token passes once across all of a proxy's replicas.
//
// Redis must not forget a live nonce: set maxmemory-policy to noeviction, and turn persistence on if a
// restart must not open a window for replays.
package redisnonce

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/agentroot/agentroot/protocol/aip"
)

// margin keeps a nonce past its expiry, for the replicas whose clocks are behind.
const margin = time.Minute

// Store is a verifier.NonceStore. Its keys start with "aip:nonce:".
type Store struct{ client redis.Cmdable }

// New returns a store on client, which the caller closes.
func New(client redis.Cmdable) *Store { return &Store{client} }

// Spend records nonce, and reports whether it was new.
func (s *Store) Spend(ctx context.Context, nonce aip.Nonce, now time.Time) (bool, error) {
	fresh, err := s.client.SetNX(ctx, "aip:nonce:"+nonce.ID, "used", max(nonce.Expires.Sub(now), 0)+margin).Result()
	if err != nil {
		return false, fmt.Errorf("recording a nonce in Redis: %w", err)
	}
	return fresh, nil
}
