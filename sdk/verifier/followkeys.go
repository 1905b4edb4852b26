package verifier

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	jwksPath    = "/.well-known/jwks.json"
	maxJWKSSize = 1 << 20
)

// keyFollower fetches the JWKS when it has aged, and when a check asks.
type keyFollower struct {
	*Verifier
	etag   string
	maxAge time.Duration
}

func (v *Verifier) refetchKeys(ctx context.Context) error {
	return v.askFor(ctx, "the JWKS", v.refetch)
}

func (f *keyFollower) run() { f.refresh("the JWKS", f.refetch, &f.maxAge, f.fetch) }

func (f *keyFollower) fetch(ctx context.Context, bypassCaches bool) error {
	target, header := jwksPath, http.Header{}
	if bypassCaches { // most CDNs ignore a request's Cache-Control, but not its URL
		target += "?fresh=" + rand.Text()
		header.Set("Cache-Control", "no-cache")
	}
	body, answer, err := f.registry.fetch(ctx, target, header, f.etag, maxJWKSSize)
	if err != nil {
		return err
	}
	if body != nil {
		if err := f.takeKeys(body); err != nil {
			return fmt.Errorf("%s: %w", f.registry.base+jwksPath, err)
		}
		f.etag = answer.Get("ETag")
	}
	f.maxAge = freshFor(answer)
	return nil
}

// freshFor returns what is left of an answer's max-age, between a second and an hour.
func freshFor(answer http.Header) time.Duration {
	seconds := int64(300)
	for directive := range strings.SplitSeq(strings.ToLower(answer.Get("Cache-Control")), ",") {
		if value, ok := strings.CutPrefix(strings.TrimSpace(directive), "max-age="); ok {
			seconds, _ = strconv.ParseInt(value, 10, 32)
		}
	}
	age, _ := strconv.ParseInt(answer.Get("Age"), 10, 32)
	return time.Duration(min(max(seconds-max(age, 0), 1), 3600)) * time.Second
}
