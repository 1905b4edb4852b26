// Package redisnonce keeps used nonces in Redis, so that a token passes once across all of a proxy's replicas.
//
// Redis must not forget a live nonce: set maxmemory-policy to noeviction, and turn persistence on if a
// restart must not open a window for replays.
package redisnonce

import (
	"context"
	"crypto/rand"
	"errors"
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
	key, mark := "aip:nonce:"+nonce.ID, rand.Text()
	fresh, err := s.client.SetNX(ctx, key, mark, max(nonce.Expires.Sub(now), 0)+margin).Result()
	if err == nil && !fresh {
		// The client repeats a command whose answer was lost, and the repeat then finds our own first write.
		var holder string
		if holder, err = s.client.Get(ctx, key).Result(); errors.Is(err, redis.Nil) {
			return false, nil // it has just expired
		}
		fresh = holder == mark
	}
	if err != nil {
		return false, fmt.Errorf("recording a nonce in Redis: %w", err)
	}
	return fresh, nil
}
