package overload

import (
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const maxBuckets = 1 << 16

// Buckets holds a token bucket for each caller, in bounded memory. A nil one allows everything.
type Buckets[K comparable] struct {
	burst  int
	per    time.Duration
	refuse func(wait time.Duration) error

	mu              sync.Mutex
	current, former map[K]*rate.Limiter
}

// NewBuckets allows n requests in each span of per, all at once if need be. refuse words the error for one more.
func NewBuckets[K comparable](n int, per time.Duration, refuse func(wait time.Duration) error) *Buckets[K] {
	return &Buckets[K]{burst: n, per: per, refuse: refuse, current: map[K]*rate.Limiter{}}
}

// Get returns key's bucket. b must not be nil.
func (b *Buckets[K]) Get(key K) *rate.Limiter {
	b.mu.Lock()
	defer b.mu.Unlock()
	limiter := b.current[key]
	if limiter != nil {
		return limiter
	}
	limiter = b.former[key]
	if limiter == nil {
		limiter = rate.NewLimiter(rate.Limit(float64(b.burst)/b.per.Seconds()), b.burst)
	}
	if len(b.current) >= maxBuckets { // whoever is still calling moves over again
		b.former = b.current
		b.current = map[K]*rate.Limiter{}
	}
	b.current[key] = limiter
	return limiter
}

// Take spends one of key's tokens, or returns the Refusal.
func (b *Buckets[K]) Take(key K) error {
	if b == nil || b.Get(key).Allow() {
		return nil
	}
	return b.Refusal()
}

// Refusal is the error for a caller whose bucket is empty.
func (b *Buckets[K]) Refusal() error { return b.refuse(b.per / time.Duration(b.burst)) }
