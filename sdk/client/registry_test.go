package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestMain(m *testing.M) { os.Exit(registrytest.Main(m)) }

// must is for steps that are not under test.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// start returns a registry with the agent "bot", an admin's client, and the agent with no credential.
func start(t *testing.T) (*registrytest.Replica, *Client, *Identity) {
	r := registrytest.New(t)
	admin, anonymous := must(New(r.URL, WithCredential(r.Admin))), must(New(strings.Replace(r.URL, "127.0.0.1", "localhost", 1)))
	admin.now, anonymous.now = r.Now, r.Now
	path := filepath.Join(t.TempDir(), "agent.pem")
	if err := os.WriteFile(path, must(keyfile.MarshalPrivate(newKey(t))), 0o600); err != nil {
		t.Fatal(err)
	}
	key := must(LoadKey(path, nil))
	must(admin.Register(t.Context(), api.Registration{AgentID: "bot", Capabilities: []string{"read"}}, key))
	return r, admin, anonymous.As("bot", key)
}

func TestOurVerifierPassesOurTokens(t *testing.T) {
	t.Parallel()
	r, admin, agent := start(t)
	mux := http.NewServeMux()
	server := httptest.NewServer(mux)
	defer server.Close()
	v := must(verifier.New(t.Context(), r.URL, server.URL))
	defer v.Close()
	echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token, _ := verifier.FromContext(r.Context())
		fmt.Fprint(w, token.SessionID, " ", token.Nonce)
	})
	mux.Handle("/once", v.Middleware(echo))
	mux.Handle("/reuse", v.Require(verifier.WithReuse())(echo))

	for name, c := range map[string]struct {
		path        string
		reuse, dpop bool
		tokens      int
	}{
		"the defaults": {"/once", false, false, 3}, "DPoP": {"/once", false, true, 1},
		"reuse": {"/reuse", true, false, 1}, "reuse where it is not allowed": {"/once", true, false, 3},
	} {
		want := TokenRequest{Audience: server.URL, Binding: &aip.Binding{ProcessID: 1}}
		if c.dpop {
			want.DPoPKey = newKey(t)
		}
		source, seen := agent.TokenSource(want), map[string]bool{}
		source.Reuse = c.reuse
		for range 3 {
			resp := must(source.HTTPClient().Get(server.URL + c.path + "?q=1"))
			body := string(must(io.ReadAll(resp.Body)))
			if seen[body] = true; resp.Body.Close() != nil || !strings.HasPrefix(body, source.SessionID()+" ") {
				t.Fatalf("%s: got %s %s", name, resp.Status, body)
			}
		}
		if len(seen) != c.tokens {
			t.Errorf("%s: %d tokens, want %d", name, len(seen), c.tokens)
		}
	}

	source := agent.TokenSource(TokenRequest{Audience: server.URL})
	check := api.Verify{Token: must(source.Token(t.Context())), Audience: server.URL}
	if first, second := must(admin.Verify(t.Context(), check)), must(admin.Verify(t.Context(), check)); !first.Valid || second.Error != aip.ReplayDetected {
		t.Errorf("got %+v, then %+v", first, second)
	}
	revoked := must(admin.Revoke(t.Context(), api.Revoke{Type: api.RevokeSession, Target: source.SessionID()}))
	for range 2 {
		_, err := source.HTTPClient().Get(server.URL + "/once")
		if refused, ok := errors.AsType[*api.OAuthError](err); !ok || refused.Code != "invalid_grant" {
			t.Errorf("in a revoked session: got %v", err)
		}
	}
	if delta := must(admin.RevocationsSince(t.Context(), revoked.Version-1)); !bytes.Contains(delta, []byte(source.SessionID())) {
		t.Errorf("the changes lack the session: %s", delta)
	}
}

func TestALostAnswerIsAskedForAgain(t *testing.T) {
	t.Parallel()
	r, _, _ := start(t)
	lose := false
	c := must(New(r.URL, WithCredential(r.Admin), WithHTTPClient(&http.Client{Transport: network(func(req *http.Request) (*http.Response, error) {
		resp, err := http.DefaultTransport.RoundTrip(req)
		if req.Method == http.MethodPost {
			if lose = !lose; lose && err == nil {
				return nil, errors.Join(io.ErrUnexpectedEOF, resp.Body.Close())
			}
		}
		return resp, err
	})})))
	key := newKey(t)
	if registered, err := c.Register(t.Context(), api.Registration{AgentID: "a@b:c"}, key); err != nil || registered.Created {
		t.Fatalf("got %+v, %v", registered, err)
	}
	agent := c.As("A@b:c", key)
	if rotated, err := agent.RotateKey(t.Context(), newKey(t)); err != nil || len(rotated.KeyHistory) != 2 {
		t.Fatalf("got %+v, %v", rotated, err)
	}
	if _, err := agent.Token(t.Context(), TokenRequest{Audience: service}); err != nil {
		t.Errorf("with the new key: %v", err)
	}
}

func TestAgentsAreListedAcrossPages(t *testing.T) {
	t.Parallel()
	_, admin, _ := start(t)
	const count = 105
	for i := range count {
		must(admin.Register(t.Context(), api.Registration{AgentID: fmt.Sprintf("n-%03d", i)}, newKey(t)))
	}
	listed := 0
	for agent, err := range admin.Agents(t.Context(), api.AgentFilter{Prefix: "n-"}) {
		if err != nil || agent.AgentID != fmt.Sprintf("n-%03d", listed) {
			t.Fatalf("at %d: got %s, %v", listed, agent.AgentID, err)
		}
		listed++
	}
	if listed != count {
		t.Errorf("listed %d", listed)
	}
	for _, id := range []string{"", "..", "bot/aid", "bot?x"} {
		if agent, err := admin.Agent(t.Context(), id); err == nil {
			t.Errorf("%q found %+v", id, agent)
		}
	}
}

func TestAnAgentKeepsItsAIDCurrent(t *testing.T) {
	t.Parallel()
	r, admin, agent := start(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var copies []*aip.AID
	for document, err := range agent.WatchAID(ctx, 5*time.Millisecond) {
		if err != nil {
			if len(copies) != 3 || !errors.Is(err, aip.AgentRevoked) {
				t.Fatalf("after %d copies: %v", len(copies), err)
			}
			break
		}
		if verdict := must(admin.Verify(ctx, api.Verify{AID: document})); !verdict.Valid {
			t.Fatalf("copy %d: %+v", len(copies), verdict)
		}
		switch copies = append(copies, must(aip.ParseAID(document))); len(copies) {
		case 1:
			must(admin.RevokeKey(ctx, api.RevokeKey{Kid: copies[0].RegistryKeyID, Reason: "key_compromise"}))
		case 2:
			r.Advance(250 * 24 * time.Hour)
		case 3:
			must(admin.SuspendAgent(ctx, "bot", ""))
		}
	}
	if ctx.Err() != nil || copies[1].RegistryKeyID == copies[0].RegistryKeyID || !copies[1].ExpiresAt.Equal(copies[0].ExpiresAt) ||
		!copies[2].ExpiresAt.After(copies[1].ExpiresAt) {
		t.Errorf("got %+v, %v", copies, ctx.Err())
	}
}
