package web

import (
	"net/http"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const maxBuckets = 1 << 16

// buckets holds a token bucket for each caller, in bounded memory. A nil one allows everything.
type buckets[K comparable] struct {
	burst int
	per   time.Duration

	mu              sync.Mutex
	current, former map[K]*rate.Limiter
}

// newBuckets allows n requests in each span of per, all at once if need be.
func newBuckets[K comparable](n int, per time.Duration) *buckets[K] {
	return &buckets[K]{burst: n, per: per, current: map[K]*rate.Limiter{}}
}

func (b *buckets[K]) get(key K) *rate.Limiter {
	b.mu.Lock()
	defer b.mu.Unlock()
	limiter := b.current[key]
	if limiter != nil {
		return limiter
	}
	if limiter = b.former[key]; limiter == nil {
		limiter = rate.NewLimiter(rate.Limit(float64(b.burst)/b.per.Seconds()), b.burst)
	}
	if len(b.current) >= maxBuckets { // whoever is still calling moves over again
		b.current, b.former = map[K]*rate.Limiter{}, b.current
	}
	b.current[key] = limiter
	return limiter
}

func (b *buckets[K]) take(key K) error {
	if b == nil || b.get(key).Allow() {
		return nil
	}
	return b.refusal()
}

func (b *buckets[K]) refusal() error {
	return refusal{status: http.StatusTooManyRequests, code: "rate_limited", retryAt: time.Now().Add(b.per / time.Duration(b.burst)),
		detail: "too many requests: wait as Retry-After says"}
}
