package verifier

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/agentroot/agentroot/internal/timing"
)

const (
	listPath    = "/v1/revocations"
	maxListSize = 4 << 30 // some forty million entries
	listTimeout = 2 * time.Minute
	// A stream that lasted this long was healthy, and its end is no reason to back off.
	steadyStream = 20 * time.Second
)

// listFollower keeps the revocations current: by the stream while that works, and by polls in between.
type listFollower struct {
	*Verifier
	etag, etagOf string    // of the last poll, and its target
	failures     int       // rounds in a row that went badly
	streamAfter  time.Time // from the stream's Retry-After
}

func (f *listFollower) run() {
	if f.pollOnly {
		f.interruptibly(func(ctx context.Context) {
			if f.held.Load().awaited == nil {
				timing.Pause(ctx, jitter(f.interval()))
			}
		})
	}
	for f.life.Err() == nil {
		f.interruptibly(f.round)
	}
}

// interruptibly runs work with a context that ends when the held list is dropped.
func (f *listFollower) interruptibly(work func(context.Context)) {
	ctx, cancel := context.WithCancel(f.life)
	defer cancel()
	f.writing.Lock()
	f.restart = cancel
	f.writing.Unlock()
	work(ctx)
}

// round follows the stream until it ends, polls once, and pauses.
func (f *listFollower) round(ctx context.Context) {
	full := f.held.Load().awaited != nil
	if began := time.Now(); !f.pollOnly && !full && !began.Before(f.streamAfter) {
		err := f.stream(ctx)
		if ctx.Err() != nil {
			return
		}
		full, f.streamAfter = errors.Is(err, errNeedFull), time.Now().Add(retryAfter(err))
		if !errors.Is(err, errStalled) && time.Since(began) > steadyStream {
			f.failures = 0
		}
		if f.failures == 0 && !full {
			f.log.Info("the revocation stream ended; polling until it is back", "error", err)
		}
	}
	err := f.poll(ctx, full)
	if ctx.Err() != nil {
		return
	}
	if err != nil {
		f.log.Warn("the revocation list was not refreshed", "error", err, "version", f.Version())
	}
	f.failures++
	pause := backoff(f.failures, f.interval())
	if f.pollOnly && err == nil && f.held.Load().awaited == nil {
		f.failures, pause = 0, jitter(f.interval())
	}
	demanded := retryAfter(err)
	timing.Pause(f.life, demanded)
	timing.Pause(ctx, pause-demanded)
}

// interval is the longest pause between polls: short enough that the list never expires for want of one.
func (f *listFollower) interval() time.Duration {
	s := f.held.Load()
	if s.awaited != nil {
		return min(f.pollInterval, maxWait)
	}
	return min(f.pollInterval, max(s.expiresAt.Sub(s.issuedAt)/4, firstBackoff))
}

// poll fetches the changes since the held version, or the full list if they will not do.
func (f *listFollower) poll(ctx context.Context, full bool) error {
	if !full {
		if err := f.fetch(ctx, listPath+"?since="+strconv.FormatInt(f.Version(), 10), http.Header{}); !errors.Is(err, errNeedFull) {
			return err
		}
	}
	f.etag = ""
	return f.fetch(ctx, listPath, http.Header{"Cache-Control": {"no-cache"}})
}

func (f *listFollower) fetch(ctx context.Context, target string, header http.Header) error {
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	if target != f.etagOf {
		f.etag = ""
	}
	response, err := f.registry.get(ctx, target, header, f.etag)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotModified {
		return nil
	}
	if _, err := f.takeList(ctx, http.MaxBytesReader(nil, response.Body, maxListSize)); err != nil {
		return fmt.Errorf("%s: %w", f.registry.base+listPath, err)
	}
	f.etag, f.etagOf = response.Header.Get("ETag"), target
	return nil
}
