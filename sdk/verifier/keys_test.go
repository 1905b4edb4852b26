package verifier

import (
	"bytes"
	"context"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
)

func TestNewKeyPassesAmidJunk(t *testing.T) {
	scripted(t, func(s *script) {
		v, junk, began := s.verifier(), newKey(aip.P256), time.Now()
		var flood sync.WaitGroup
		for range 20 {
			flood.Go(func() {
				for range 5 {
					s.expect(v, junk, "junk", aip.KeyUnknown)
				}
			})
		}
		for range 3 {
			s.edit(s.tokens.rotate)
			s.expect(v, s.tokens.active, "ann", nil)
		}
		flood.Wait()
		fetches := s.seen(jwksPath)[1:]
		if most := int(time.Since(began)/refetchGap) + 1; len(fetches) > most || len(fetches) > 10 {
			s.Errorf("%d fetches of the JWKS in %s", len(fetches), time.Since(began))
		}
		if a, b := fetches[0], fetches[1]; a.Header.Get("Cache-Control") != "no-cache" || a.URL.RawQuery == b.URL.RawQuery {
			s.Errorf("a cache could answer %s", b.URL)
		}
	})
}

func TestFetchUnderWayDoesNotCount(t *testing.T) {
	scripted(t, func(s *script) {
		v, before := s.verifier(), jwksOf(s.roots, s.tokens)
		s.serve(jwksPath, func(w http.ResponseWriter, r *http.Request) {
			s.serve(jwksPath, nil)
			time.Sleep(3 * time.Second)
			document(before)(w, r)
		})
		var junk sync.WaitGroup
		junk.Go(func() { s.expect(v, newKey(aip.P256), "junk", aip.KeyUnknown) })
		s.pass(time.Second)
		s.edit(func() { s.tokens = newLine(aip.P256) })
		s.expect(v, s.tokens.active, "ann", nil)
		junk.Wait()
	})
}

func TestSpareOutwaitsALaggingReplica(t *testing.T) {
	scripted(t, func(s *script) {
		v, before := s.verifier(), jwksOf(s.roots, s.tokens)
		s.expect(v, s.tokens.spare, "too early", aip.KeyUnknown)
		s.serve(jwksPath, func(w http.ResponseWriter, r *http.Request) {
			s.serve(jwksPath, nil)
			document(before)(w, r)
		})
		s.edit(s.tokens.rotate)
		s.expect(v, s.tokens.active, "ann", nil)
	})
}

func TestUnknownKeyWithTheRegistryAway(t *testing.T) {
	scripted(t, func(s *script) {
		v := s.verifier()
		s.serve(jwksPath, failure(http.StatusTooManyRequests, "60"))
		s.expect(v, s.tokens.spare, "refused fetch", ErrUnavailable)
		s.expect(v, s.tokens.spare, "no slot in time", ErrUnavailable)
		ctx, cancel := context.WithTimeout(s.Context(), time.Millisecond)
		defer cancel()
		_, err := v.VerifyToken(ctx, token(s.tokens.spare, "ann"))
		wantError(s.T, "a short context", err, context.DeadlineExceeded)
		if n := len(s.seen(jwksPath)); n != 2 {
			s.Errorf("%d fetches, despite Retry-After", n)
		}
		for _, bad := range [][]byte{[]byte(`{"keys":[]}`), append(jwksOf(s.roots, newLine(aip.P256)), bytes.Repeat([]byte(" "), maxJWKSSize)...)} {
			s.serve(jwksPath, document(bad))
			s.pass(2 * time.Minute)
			s.expect(v, s.tokens.active, "ann", nil)
		}
	})
}

func TestOlderJWKSChangesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		advance func(*line)
		old     error
	}{
		"rotated":                {(*line).rotate, nil},
		"rotated twice":          {func(l *line) { l.rotate(); l.rotate() }, nil},
		"revoked":                {func(l *line) { l.rotate(); l.deprecated = nil }, aip.KeyUnknown},
		"revoked with its spare": {func(l *line) { *l = newLine(aip.P256) }, aip.KeyUnknown},
	} {
		t.Run(name, func(t *testing.T) {
			scripted(t, func(s *script) {
				early, old, before := s.verifier(), s.tokens.active, jwksOf(s.roots, s.tokens)
				s.pass(time.Second)
				s.edit(func() { c.advance(&s.tokens) })
				s.expect(early, s.tokens.active, "ann", nil)
				late := s.verifier()
				for _, answer := range []http.HandlerFunc{document(before), nil} {
					s.serve(jwksPath, answer)
					s.pass(6 * time.Minute)
					for _, v := range []*Verifier{early, late} {
						s.expect(v, s.tokens.active, "new key", nil)
						s.expect(v, old, "old key", c.old)
					}
				}
			})
		})
	}
}

func TestOlderJWKSOfTheSameSecond(t *testing.T) {
	scripted(t, func(s *script) {
		old, before := s.tokens.active, jwksOf(s.roots, s.tokens)
		s.tokens = newLine(aip.P256)
		s.revoke(aip.RevokedKeys, kid(old))
		v := s.verifier()
		s.serve(jwksPath, document(before))
		s.pass(6 * time.Minute)
		s.expect(v, s.tokens.active, "new key", nil)
		s.expect(v, old, "old key", aip.KeyRevoked)
	})
}

func TestAKeyDatedInTheFutureCanBeReplacedWithItsSpare(t *testing.T) {
	scripted(t, func(s *script) {
		s.tokens.since = time.Now().Add(4 * time.Minute)
		v := s.verifier()
		s.pass(time.Minute)
		s.edit(func() { s.tokens = newLine(aip.P256) })
		s.expect(v, s.tokens.active, "ann", nil)
	})
}

func TestRetiredKeyStaysOut(t *testing.T) {
	scripted(t, func(s *script) {
		old := s.tokens.active
		s.tokens.rotate()
		early, before := s.verifier(), jwksOf(s.roots, s.tokens)
		s.expect(early, old, "deprecated", nil)
		s.edit(func() { s.tokens.deprecated = nil })
		s.pass(6 * time.Minute)
		late := s.verifier()
		s.serve(jwksPath, document(before))
		s.pass(6 * time.Minute)
		fetches := len(s.seen(jwksPath))
		if s.expect(early, old, "retired", aip.KeyUnknown); len(s.seen(jwksPath)) != fetches {
			s.Error("a key known as retired caused a fetch")
		}
		s.expect(late, old, "never seen", aip.KeyUnknown)
	})
}

func TestRootRetiresUnnoticed(t *testing.T) {
	for name, opts := range map[string][]Option{"stream": nil, "polls": {WithPollingOnly(), WithPollInterval(time.Hour)}} {
		t.Run(name, func(t *testing.T) {
			scripted(t, func(s *script) {
				s.revoke(aip.RevokedAgents, "bob")
				v := s.verifier(opts...)
				s.serve(listPath, func(w http.ResponseWriter, r *http.Request) {
					time.Sleep(2 * time.Second)
					document(s.list(r.FormValue("since")))(w, r)
				})
				s.edit(func() { s.roots.rotate(); s.roots.deprecated = nil })
				s.expectAID(v, s.roots.active, nil)
				s.expect(v, s.tokens.active, "ann", nil)
				s.expect(v, s.tokens.active, "bob", aip.AgentRevoked)
			})
		})
	}
}

func TestStolenRoot(t *testing.T) {
	for name, notice := range map[string]func(*script){
		"by the stream": func(s *script) { s.revoke(aip.RevokedSessions, "any"); s.pass(5 * time.Second) },
		"by the JWKS":   func(s *script) { s.serve(streamPath, failure(404, "")); s.pass(6 * time.Minute) },
	} {
		for _, stillListed := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				scripted(t, func(s *script) {
					s.revoke(aip.RevokedAgents, "bob")
					v, stolen := s.verifier(), s.roots.active
					forged := fullList(1<<50, entry(aip.RevokedKeys, kid(s.roots.spare)), entry(aip.RevokedAgents, "ann"))
					forged.ExpiresAt = time.Now().Add(1000 * time.Hour)
					s.send(must(forged.Sign(stolen)))
					s.expectVersion(v, 1<<50)

					s.record(change{Revocation: entry(aip.RevokedKeys, kid(stolen))})
					s.edit(func() {
						if s.roots.rotate(); !stillListed {
							s.roots.deprecated = nil
						}
					})
					notice(s)
					forged.Version++
					s.send(must(forged.Sign(stolen)))
					s.pass(5 * time.Second)
					s.expectVersion(v, int64(len(s.history)))
					s.expect(v, s.tokens.active, "ann", nil)
					s.expect(v, s.tokens.active, "bob", aip.AgentRevoked)
					s.expectAID(v, s.roots.active, nil)
					s.expectAID(v, stolen, aip.KeyRevoked)
				})
			})
		}
	}
}

func TestDroppedListFailsClosed(t *testing.T) {
	for name, withdraw := range map[string]func(*script){
		"gone from the JWKS": func(s *script) {
			s.edit(func() { s.roots.deprecated = nil })
			s.pass(6 * time.Minute)
		},
		"named by its successor": func(s *script) { s.revoke(aip.RevokedKeys, kid(s.roots.deprecated[0])) },
	} {
		t.Run(name, func(t *testing.T) {
			scripted(t, func(s *script) {
				v, old := s.verifier(AllowExpiredList()), s.list("")
				s.serve(listPath, document(old))
				s.edit(s.roots.rotate)
				withdraw(s)
				s.expect(v, s.tokens.active, "ann", ErrUnavailable)
				s.serve(listPath, nil)
				s.pass(15 * time.Second)
				s.expect(v, s.tokens.active, "ann", nil)
			})
		})
	}
}

func TestDeprecatedRootCannotTakeOver(t *testing.T) {
	scripted(t, func(s *script) {
		old := s.roots.active
		v := s.verifier()
		s.edit(s.roots.rotate)
		s.expectAID(v, s.roots.active, nil)

		// The old root still vouches for the held list, but can neither bar the new one nor outbid it.
		s.send(must(fullList(99, entry(aip.RevokedKeys, kid(s.roots.active))).Sign(old)))
		s.expectAID(v, s.roots.active, nil)
		s.pass(5 * time.Second)
		s.revoke(aip.RevokedAgents, "bob")
		s.send(must(fullList(99).Sign(old)))
		s.send(must(delta(0, 99, entry(aip.RevokedAgents, "ann")).Sign(old)))
		s.expectVersion(v, 1)
		s.expect(v, s.tokens.active, "bob", aip.AgentRevoked)
		s.expectAID(v, old, nil)
	})
	scripted(t, func(s *script) {
		old := s.roots.active
		s.roots.rotate()
		s.serve(listPath, document(must(fullList(99).Sign(old))))
		v := s.verifier(WithPollingOnly())
		s.serve(listPath, nil)
		s.pass(time.Minute)
		s.expectVersion(v, 0)
	})
}

func TestNewRootDoesNotGoBack(t *testing.T) {
	scripted(t, func(s *script) {
		s.revoke(aip.RevokedAgents, "bob")
		v := s.verifier()
		s.edit(s.roots.rotate)
		s.send(must(fullList(0).Sign(s.roots.active)))
		s.expect(v, s.tokens.active, "bob", aip.AgentRevoked)
	})
}

func TestFreshFor(t *testing.T) {
	for header, want := range map[string]time.Duration{
		"|": 5 * time.Minute, "public, max-age=60|": time.Minute, "max-age=60|45": 15 * time.Second, "max-age=60|-9": time.Minute,
		"max-age=0|": time.Second, "max-age=x|": time.Second, "max-age=99999999999999999999|": time.Hour,
	} {
		control, age, _ := strings.Cut(header, "|")
		if got := freshFor(http.Header{"Cache-Control": {control}, "Age": {age}}); got != want {
			t.Errorf("%s: got %s, want %s", header, got, want)
		}
	}
}
