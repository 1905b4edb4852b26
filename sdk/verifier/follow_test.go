package verifier

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/protocol/aip"
)

func TestStreamBringsRevocations(t *testing.T) {
	scripted(t, func(s *script) {
		versions := make(chan int64, 100)
		v := s.verifier(WithCredential("secret\n"), WithObserver(func(l *aip.List) { versions <- l.Version }))
		s.revoke(aip.RevokedAgents, "Bob")
		s.expect(v, s.tokens.active, "bob", aip.AgentRevoked)
		s.record(change{entry(aip.RevokedAgents, "Bob"), true})
		s.send(s.list("1"))
		s.expect(v, s.tokens.active, "bob", nil)
		if got := []int64{<-versions, <-versions, <-versions}; !slices.Equal(got, []int64{0, 1, 2}) {
			s.Errorf("observed %v", got)
		}
		s.pass(time.Hour)
		s.expect(v, s.tokens.active, "ann", nil)
		if streams, polls := len(s.seen(streamPath)), len(s.seen(listPath)); streams != 1 || polls != 1 {
			s.Errorf("a healthy hour took %d streams and %d polls", streams, polls)
		}
		for path, want := range map[string]string{streamPath: "Bearer secret", listPath: "Bearer secret", jwksPath: ""} {
			if got := s.seen(path)[0].Header.Get("Authorization"); got != want {
				s.Errorf("%s got the credential %q", path, got)
			}
		}
		v.Close()
		s.expect(v, s.tokens.active, "after Close", ErrUnavailable)
	})
}

func TestBadListsChangeNothing(t *testing.T) {
	scripted(t, func(s *script) {
		older := s.list("")
		s.revoke(aip.RevokedAgents, "bob")
		v, root := s.verifier(), s.roots.active
		for name, event := range map[string][]byte{
			"older":           older,
			"lagging replica": must(delta(0, 0).Sign(root)),
			"token key":       must(fullList(9).Sign(s.tokens.active)),
			"spare":           must(fullList(9).Sign(s.roots.spare)),
			"stranger":        must(fullList(9).Sign(newKey(aip.Ed25519))),
			"self-revoking":   must(fullList(9, entry(aip.RevokedKeys, kid(root))).Sign(root)),
			"edited":          bytes.Replace(must(fullList(9, entry(aip.RevokedAgents, "bob")).Sign(root)), []byte(`"bob"`), []byte(`"bib"`), 1),
			"delta as full":   bytes.Replace(must(delta(1, 9).Sign(root)), []byte(`"since":1,`), nil, 1),
			"junk":            []byte("<html>"),
		} {
			s.serve(listPath, document(event))
			s.send(event)
			s.pass(time.Minute)
			if s.expect(v, s.tokens.active, "bob", aip.AgentRevoked); v.Version() != 1 {
				s.Fatalf("%s: the version is %d", name, v.Version())
			}
		}
	})
}

func TestGapIsNeverSkipped(t *testing.T) {
	scripted(t, func(s *script) {
		v := s.verifier()
		s.record(change{Revocation: entry(aip.RevokedAgents, "bob")})
		s.revoke(aip.RevokedAgents, "cy")
		s.expectVersion(v, 2)
		s.expect(v, s.tokens.active, "bob", aip.AgentRevoked)
	})
}

func TestReplayOfTheSameVersion(t *testing.T) {
	for name, life := range map[string]time.Duration{"does not shorten": 2 * time.Minute, "does not extend": time.Hour} {
		t.Run(name, func(t *testing.T) {
			scripted(t, func(s *script) {
				older := fullList(0)
				older.ExpiresAt = older.IssuedAt.Add(life)
				s.pass(time.Minute)
				v := s.verifier(WithPollingOnly())
				s.serve(listPath, document(must(older.Sign(s.roots.active))))
				s.pass(listLife - time.Second)
				s.expect(v, s.tokens.active, "ann", nil)
				s.pass(time.Second)
				s.expect(v, s.tokens.active, "ann", aip.ListExpired)
			})
		})
	}
}

func TestOutage(t *testing.T) {
	scripted(t, func(s *script) {
		s.revoke(aip.RevokedAgents, "bob")
		s.serve(streamPath, failure(500, ""))
		strict, lenient, last := s.verifier(), s.verifier(AllowExpiredList()), s.list("")
		s.serve(listPath, failure(500, ""))
		s.serve(jwksPath, failure(500, ""))
		s.pass(listLife - time.Second)
		s.expect(strict, s.tokens.active, "ann", nil)
		s.pass(time.Second)
		s.expect(strict, s.tokens.active, "ann", ErrUnavailable)
		s.expectAID(strict, s.roots.active, aip.ListExpired)
		s.expect(lenient, s.tokens.active, "ann", nil)
		s.expect(lenient, s.tokens.active, "bob", aip.AgentRevoked)
		if polls := len(s.seen(listPath)); polls < 40 || polls > 110 {
			s.Errorf("two verifiers polled %d times in ten minutes", polls)
		}

		s.serve(jwksPath, nil)
		s.serve(listPath, document(last))
		_, err := s.connect()
		wantError(s.T, "starting on an expired list", err, aip.ListExpired)
		s.serve(listPath, nil)
		s.pass(30 * time.Second)
		s.expect(strict, s.tokens.active, "ann", nil)
	})
}

func TestPollsCoverForABadStream(t *testing.T) {
	talk := func(every time.Duration) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			for ; r.Context().Err() == nil; timing.Pause(r.Context(), every) {
				fmt.Fprint(w, ": \n\n")
				w.(http.Flusher).Flush()
			}
		}
	}
	for name, c := range map[string]struct {
		stream http.HandlerFunc
		within time.Duration
	}{
		"missing":         {failure(404, ""), 30 * time.Second},
		"capped":          {failure(429, "3600"), 30 * time.Second},
		"a web page":      {document([]byte("<html>")), 30 * time.Second},
		"buffered":        {func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, maxWait},
		"gone silent":     {talk(time.Hour), maxSilence},
		"heartbeats only": {talk(15 * time.Second), listLife / 2},
	} {
		t.Run(name, func(t *testing.T) {
			scripted(t, func(s *script) {
				s.serve(streamPath, c.stream)
				v := s.verifier()
				s.revoke(aip.RevokedAgents, "bob")
				s.pass(c.within)
				s.expect(v, s.tokens.active, "bob", aip.AgentRevoked)
				if streams := len(s.seen(streamPath)); name == "capped" && streams != 1 {
					s.Errorf("%d streams, despite Retry-After", streams)
				}
				for range 30 {
					s.pass(time.Minute)
					s.expect(v, s.tokens.active, "ann", nil)
				}
			})
		})
	}
}

func TestPolling(t *testing.T) {
	scripted(t, func(s *script) {
		var unchanged atomic.Int64
		s.serve(listPath, func(w http.ResponseWriter, r *http.Request) {
			etag := fmt.Sprintf(`W/"%d"`, time.Now().Truncate(listLife/3).Unix())
			if w.Header().Set("ETag", etag); r.Header.Get("If-None-Match") == etag {
				unchanged.Add(1)
				w.WriteHeader(http.StatusNotModified)
				return
			}
			document(s.list(r.FormValue("since")))(w, r)
		})
		v := s.verifier(WithPollingOnly(), WithPollInterval(time.Hour))
		for range 60 {
			s.pass(time.Minute)
			s.expect(v, s.tokens.active, "ann", nil)
		}
		if len(s.seen(streamPath)) != 0 || unchanged.Load() == 0 || s.seen(listPath)[1].URL.RawQuery != "since=0" {
			s.Errorf("%d streams, and %d polls answered 304", len(s.seen(streamPath)), unchanged.Load())
		}
	})
	scripted(t, func(s *script) {
		s.verifier(WithPollingOnly(), WithPollInterval(time.Second))
		s.serve(listPath, failure(503, time.Now().Add(time.Minute).UTC().Format(http.TimeFormat)))
		if s.pass(59 * time.Second); len(s.seen(listPath)) != 2 {
			s.Errorf("%d polls, despite Retry-After", len(s.seen(listPath)))
		}
	})
}

func TestNewExplainsFailure(t *testing.T) {
	scripted(t, func(s *script) {
		for want, answer := range map[string]http.HandlerFunc{
			`401 Unauthorized: "send a credential\x1b"`: func(w http.ResponseWriter, _ *http.Request) {
				http.Error(w, `{"detail":"send a credential\u001b"}`, http.StatusUnauthorized)
			},
			"302 Found":             func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/elsewhere", http.StatusFound) },
			"304 Not Modified":      failure(304, ""),
			"not a revocation list": document(nil),
			"does not follow":       document(s.list("0")),
		} {
			s.serve(listPath, answer)
			if _, err := s.connect(); err == nil || !strings.Contains(err.Error(), want) {
				s.Errorf("got %v, want %s", err, want)
			}
		}
		for want, opt := range map[string]Option{"interval": WithPollInterval(0), "hash": WithPolicyHash("abcd"), "mode": WithBinding("pid", nil)} {
			if _, err := s.connect(opt); err == nil || !strings.Contains(err.Error(), want) {
				s.Errorf("got %v, want %s", err, want)
			}
		}
		for _, url := range []string{"", "127.0.0.1:1", "ftp://127.0.0.1", "http://u:secret@127.0.0.1", "http://127.0.0.1/?secret"} {
			if _, err := New(s.Context(), url, audience, WithHTTPClient(s.client)); err == nil || !strings.Contains(err.Error(), "URL must") || strings.Contains(err.Error(), "secret") {
				s.Errorf("%s: got %v", url, err)
			}
		}
	})
}

// Whatever is lost, repeated or reordered on the way, the verifier holds the full list of its version.
func TestDeltasAddUpToTheFullList(t *testing.T) {
	lists := []aip.ListName{aip.RevokedAgents, aip.RevokedTokens, aip.RevokedSessions, aip.RevokedAgentKeys, aip.RevokedDelegations, aip.RevokedUsers, aip.SupersededAIDs}
	for seed := range uint64(5) {
		scripted(t, func(s *script) {
			random, v := rand.New(rand.NewPCG(seed, 0)), s.verifier()
			models, events := []map[aip.EntryID]bool{{}}, [][]byte{s.list("")}
			for version := 1; version <= 40; version++ {
				c := change{entry(lists[random.IntN(len(lists))], strconv.Itoa(random.IntN(2))), random.IntN(3) == 0}
				s.record(c)
				model := map[aip.EntryID]bool{}
				for _, c := range s.history {
					if model[c.EntryID] = true; c.removed {
						delete(model, c.EntryID)
					}
				}
				models, events = append(models, model), append(events, s.list(strconv.Itoa(max(version-1-random.IntN(3), 0))))
				before := v.Version()
				s.send(events[max(version-random.IntN(3), 0)])
				s.pass(time.Second)
				held, want := v.held.Load().Revocations.All(), models[v.Version()]
				if v.Version() < before || len(held) != len(want) || slices.ContainsFunc(held, func(r aip.Revocation) bool { return !want[r.EntryID] }) {
					s.Fatalf("seed %d, version %d after %d: holds %v, want %v", seed, v.Version(), before, held, want)
				}
			}
			s.pass(listLife / 2)
			s.expectVersion(v, 40)
		})
	}
}

func events(stream io.Reader, limit int) (all []string, err error) {
	err = readEvents(stream, limit, func(data []byte) error {
		all = append(all, string(data))
		return nil
	})
	return all, err
}

func TestReadEvents(t *testing.T) {
	long := strings.Repeat("x", 10_000)
	got, err := events(strings.NewReader(": hi\n\nid: 1\r\ndata: a\r\n\r\ndata:b\n: hi\ndata:  c\n\ndata: "+long+"\n\ndata: cut short\n"), 20_000)
	if !slices.Equal(got, []string{"a", "b\n c", long}) || !errors.Is(err, io.EOF) {
		t.Errorf("got %.20q, %v", got, err)
	}
	for _, stream := range []string{"data: " + long, ": " + long, strings.Repeat("data: x\n", 5000)} {
		if _, err := events(strings.NewReader(stream), 5000); !strings.Contains(err.Error(), "larger") || !errors.Is(err, errNeedFull) {
			t.Errorf("%.10q: got %v", stream, err)
		}
	}
}

// Events stay within the limit, and do not depend on how the bytes arrive.
func FuzzReadEvents(f *testing.F) {
	f.Add("id: 1\ndata: {}\n\n: \n\ndata:a\r\ndata\r\n\r\n")
	f.Fuzz(func(t *testing.T, stream string) {
		whole, _ := events(strings.NewReader(stream), 100)
		piecemeal, _ := events(iotest.OneByteReader(strings.NewReader(stream)), 100)
		if !slices.Equal(whole, piecemeal) || slices.ContainsFunc(whole, func(e string) bool { return len(e) > 100 }) {
			t.Fatalf("%q, or byte by byte %q", whole, piecemeal)
		}
	})
}

// A registry whose clock is ahead has pruned entries that are still needed.
func TestAListFromTheFutureIsRefused(t *testing.T) {
	scripted(t, func(s *script) {
		s.revoke(aip.RevokedAgents, "bob")
		v := s.verifier()
		for _, c := range []struct {
			ahead time.Duration
			want  error
		}{{11 * time.Minute, aip.AgentRevoked}, {9 * time.Minute, nil}} {
			list := fullList(9)
			list.IssuedAt = list.IssuedAt.Add(c.ahead)
			list.ExpiresAt = list.ExpiresAt.Add(c.ahead)
			s.send(must(list.Sign(s.roots.active)))
			s.expect(v, s.tokens.active, "bob", c.want)
			s.pass(5 * time.Second) // for the stream to be back
		}
	})
}
