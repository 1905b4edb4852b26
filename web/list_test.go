package web_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestListCaching(t *testing.T) {
	t.Parallel()
	// A window of a year or so, so that none ends during the test.
	s := newSite(t, func(o *registrytest.Options) { o.Registry.RevocationsTTL = 1000 * 24 * time.Hour })
	other := s.sibling()
	empty := s.do("GET /v1/revocations", "", nil).want(200, `"revoked_agents":[]`, `"revoked_tokens":[]`, `"superseded_aids":[]`)
	etag := empty.header.Get("ETag")
	s.is("weak", strings.HasPrefix(etag, `W/"`), true)

	h := s.register("agent")
	s.renew(h).want(200)
	s.token(h)
	s.admin("DELETE /v1/credentials/"+s.grant(api.Grant{}).ID, nil).want(200)
	for _, held := range []string{etag, `"other", ` + etag, etag[2:]} {
		s.do("GET /v1/revocations", "", nil, "If-None-Match", held).want(304)
		other.do("GET /v1/revocations", "", nil, "If-None-Match", held).want(304)
	}

	revoked := s.revoke("agent", h.id)
	s.is("the answer", []any{revoked.Version, revoked.Published}, []any{s.verified(empty.body).Version + 1, true})
	plain := s.do("GET /v1/revocations", "", nil, "If-None-Match", etag, "Accept-Encoding", "gzip;q=0").want(200, `"agent_id":"agent"`)
	zipped := s.do("GET /v1/revocations", "", nil, "Accept-Encoding", "br, GZIP;q=0.5")
	s.is("headers", []string{zipped.header.Get("Content-Encoding"), zipped.header.Get("Vary")}, "[gzip Accept-Encoding]")
	reader, err := gzip.NewReader(bytes.NewReader(zipped.body))
	s.ok(err)
	unzipped, err := io.ReadAll(reader)
	s.ok(err)
	s.is("unzipped", string(unzipped), string(plain.body))

	jwks := s.do("GET /.well-known/jwks.json", "", nil).want(200, `"peac:status":"pending"`, `"aip:purpose":"root"`)
	s.is("headers", []string{jwks.header.Get("Cache-Control"), jwks.header.Get("Access-Control-Allow-Origin")}, "[public, max-age=300 *]")
	other.do("GET /v1/jwks", "", nil, "If-None-Match", jwks.header.Get("ETag")).want(304)
	s.is("a root among the token keys", bytes.Contains(s.do("GET /v1/jwks?purpose=token", "", nil).want(200).body, []byte(`"root"`)), false)

	// A quiet list is signed afresh in each window. This comes last, since so long a wait also rotates keys.
	s.advance(s.Options.Registry.RevocationsTTL / 3)
	fresh := s.verified(s.do("GET /v1/revocations", "", nil, "If-None-Match", plain.header.Get("ETag")).want(200).body)
	s.is("the version, and a later exp", []any{fresh.Version, fresh.ExpiresAt.After(s.verified(plain.body).ExpiresAt)}, []any{revoked.Version, true})
}

func TestAnyListPlusItsDeltaIsTheCurrentList(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	replicas, random := []site{s, s.sibling()}, rand.New(rand.NewPCG(4, 2))
	for i := range 4 {
		s.register(fmt.Sprint("A", i))
	}
	var history []*aip.List
	for step := range 48 {
		replica, id := replicas[random.IntN(2)], fmt.Sprint("a", random.IntN(4))
		switch random.IntN(5) {
		case 0, 1:
			replica.admin("POST /v1/agents/"+id+[]string{"/suspend", "/reinstate"}[random.IntN(2)], nil).want(200)
		case 2:
			replica.admin("PATCH /v1/agents/"+id, `{"name":"n"}`).want(200)
		default:
			kind := []string{"token", "session"}[random.IntN(2)]
			replica.revoke(kind, harness.Target(kind, step))
		}
		history = append(history, replica.list(""))
	}
	replicas = append(replicas, s.sibling()) // it saw none of the changes
	var current aip.Revocations
	current.Apply(history[len(history)-1])
	for _, replica := range replicas {
		replica.stats()
		signed := map[string]bool{}
		for _, old := range history {
			delta := replica.list(fmt.Sprint("?since=", old.Version))
			var held aip.Revocations
			held.Apply(old)
			held.Apply(delta)
			s.is("the delta applies", delta.AppliesTo(old.Version), true)
			s.is(fmt.Sprint("the entries from version ", old.Version), held.All(), current.All())
			s.is("a full list for a delta", delta.Since == nil && replica != replicas[2], false)
			signed[delta.Signature] = true
		}
		s.is("few deltas were signed, even across two windows", len(signed) <= 16, true)
	}
}

func TestEntriesLeaveTheListAndAreRemembered(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(o *registrytest.Options) { o.Registry.AIDTTL = 24 * time.Hour })
	agent, revoked, paused := s.register("agent"), s.register("revoked"), s.register("paused")
	session := bodyOf[api.TokenResponse](s.askToken(agent)).SessionID
	s.revoke("session", session)
	first := s.revoke("agent", revoked.id)
	version := s.revoke("agent_key", paused.public.Thumbprint()).Version
	s.admin("POST /v1/agents/paused/suspend", nil).want(200)

	s.advance(10 * time.Minute)
	s.until("the session leaves", func() bool { return s.listed(aip.RevokedSessions, session) == "" })
	s.is("removed", s.list(fmt.Sprint("?since=", version)).Removed.Sessions[0].SessionID, session)
	s.is("agents that stay", len(s.list("").Agents), 2)
	s.askToken(agent, "session_id", session).want(400, "session_revoked")

	s.advance(24 * time.Hour)
	s.until("the rest leave", func() bool { return s.stats().Revocations == 0 })
	s.is("verdict", s.judgeAID(revoked.record.AID), "aid_expired")
	s.is("a repeat's time", s.revoke("agent", revoked.id).RevokedAt, first.RevokedAt)
	s.admin("POST /v1/agents", newHolder(revoked.id).registration()).want(409, "agent_id_taken")
	s.admin("POST /v1/agents", api.Registration{AgentID: "new", PublicKey: paused.pem()}).want(409, "key_taken")

	// A new AID brings a suspended agent back on to the list.
	record := bodyOf[api.Agent](s.admin("POST /v1/agents/paused/rotate-key", api.KeyRotation{NewPublicKey: newHolder("").pem()}))
	s.is("verdict", s.judgeAID(record.AID), "agent_revoked")
}

// follow opens the stream. Its result gives the next event, or nil at the end.
func (s site) follow(credential, lastID string) func() *aip.List {
	req, _ := http.NewRequestWithContext(s.t.Context(), http.MethodGet, s.URL+"/v1/revocations/stream", nil)
	req.Header = http.Header{"Last-Event-Id": {lastID}, "Authorization": {"Bearer " + credential}}
	res, err := (&http.Client{Timeout: time.Minute}).Do(req) //nolint:bodyclose // at the test's end
	s.ok(err)
	s.t.Cleanup(func() { res.Body.Close() })
	s.is("headers", []string{res.Header.Get("Content-Type"), res.Header.Get("X-Accel-Buffering")}, "[text/event-stream no]")
	lines := bufio.NewScanner(res.Body)
	return func() *aip.List {
		for id := ""; lines.Scan(); {
			if data, ok := bytes.CutPrefix(lines.Bytes(), []byte("data: ")); ok {
				list := s.verified(data)
				s.is("the event's id", id, fmt.Sprint("id: ", list.Version))
				return list
			}
			id = lines.Text()
		}
		s.ok(lines.Err())
		return nil
	}
}

func TestStream(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(o *registrytest.Options) {
		o.Web.PrivateReads, o.Registry.RevocationsTTL = true, 1000*24*time.Hour
	})
	reader := s.grant(api.Grant{Role: api.RoleReader})
	next := s.follow(reader.Secret, "")
	full := next()
	s.is("the first event is a full list", full.Since == nil, true)
	s.advance(s.Options.Registry.RevocationsTTL / 3)
	quiet := next()
	s.is("an empty delta with a later exp", []any{*quiet.Since, quiet.Version, quiet.ExpiresAt.After(full.ExpiresAt)}, []any{full.Version, full.Version, true})

	s.sibling().revoke("token", nonce("first"))
	for _, delta := range []*aip.List{next(), s.follow(s.Admin, fmt.Sprint(full.Version))()} {
		s.is("the delta", []any{*delta.Since, delta.Tokens[0].Nonce}, []any{full.Version, nonce("first")})
	}

	s.admin("DELETE /v1/credentials/"+reader.ID, nil).want(200)
	s.revoke("token", nonce("second"))
	for event := next(); event != nil; event = next() {
		if event.Version > full.Version+1 {
			t.Fatal("a revoked reader was sent a later change")
		}
	}
}
