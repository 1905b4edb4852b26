package agent

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/issuertest"
)

func (s *site) testSubjects(t *testing.T) {
	ctx, provider := t.Context(), issuertest.New(t, s.registry.URL, s.registry.Now)
	must(s.admin.AddTrustRule(ctx, api.TrustRule{Name: "staff", Grants: api.GrantsUser, Issuer: provider.URL, Claims: provider.Rule("").Claims}))
	s.routes.Handle("/whom", s.verifier.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name := range r.Header {
			if strings.HasPrefix(name, "Agentroot") {
				t.Errorf("the upstream got %s", name)
			}
		}
		fmt.Fprint(w, r.Header.Get("X-Agent-User"), ": ", r.Header.Get("X-Agent-Chain"))
	})))
	person := func(name string) string { return provider.Token(issuertest.Members{"sub": name}) }
	handOver := client.TokenRequest{Audience: must(s.admin.AgentAudience(ctx, "bot")), Subject: client.ForPerson(client.Fixed(person("four")))}
	handed := must(s.register(t, api.Registration{AgentID: "parent", Capabilities: []string{"read"}}).Token(ctx, handOver)).AccessToken
	grant := provider.Key().Sign(issuertest.Members{"typ": "oauth-id-jag+jwt"}, provider.Claims(issuertest.Members{"sub": "three", "client_id": "bot"}))

	for _, config := range []Config{{}, {DPoPKey: newKey()}} {
		sidecar := s.sidecar(t, config) + "/whom"
		var callers sync.WaitGroup
		for want, headers := range map[string][]string{
			": bot":            nil,
			"one: bot":         {"Agentroot-Id-Token", person("one")},
			"two: bot":         {"Agentroot-Id-Token", person("two"), "Connection", "Agentroot-Id-Token"},
			"three: bot":       {"Agentroot-Id-Jag", grant},
			"four: parent bot": {"Agentroot-Subject-Token", "Bearer " + handed},
		} {
			for range 3 {
				callers.Go(func() { call(t, http.MethodGet, sidecar, "", headers...).is(t, want) })
			}
		}
		callers.Wait()
		call(t, http.MethodGet, sidecar, "", "Agentroot-Id-Token", handed).isRefusal(t, 403, "token_refused", "invalid_request")
	}

	sidecar, token := s.sidecar(t, Config{}), person("one")
	for _, headers := range [][]string{
		{"Agentroot-Id-Token", ""},
		{"Agentroot-Id-Token", "Bearer "},
		{"Agentroot-Id-Token", token + ", " + token},
		{"Agentroot-Id-Token", strings.Repeat("x", maxSubjectToken+1)},
		{"Agentroot-Id-Token", token, "Agentroot-Id-Token", token},
		{"Agentroot-Id-Token", token, "Agentroot-Id-Jag", grant},
		{"Agentroot-IdToken", token},
		{"Agentroot_Id_Token", token},
	} {
		call(t, http.MethodGet, sidecar+"/whom", "", headers...).isRefusal(t, 400, "invalid_subject", "Agentroot-Id-Token")
	}

	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the redirect was followed") }))
	defer elsewhere.Close()
	redirecting := httptest.NewServer(http.RedirectHandler(elsewhere.URL, http.StatusFound))
	defer redirecting.Close()
	sidecar = s.sidecar(t, Config{Upstream: must(url.Parse(redirecting.URL))})
	call(t, http.MethodGet, sidecar, "", "Agentroot-Id-Token", token).isRefusal(t, 502, "redirect_refused", "another origin")

	twice := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Location"] = []string{"", elsewhere.URL}
		w.WriteHeader(http.StatusFound)
	}))
	defer twice.Close()
	sidecar = s.sidecar(t, Config{Upstream: must(url.Parse(twice.URL))})
	if got := call(t, http.MethodGet, sidecar, "", "Agentroot-Id-Token", token); got.header["Location"] != nil {
		t.Errorf("the agent was led to %q", got.header["Location"])
	}
}

func TestOnlyTheLatestSubjectsAreKept(t *testing.T) {
	cache, started := subjects{sessions: map[subject]*session{}}, 0
	use := func(token string) {
		cache.transport(subject{header: "Agentroot-Id-Token", token: token}, func(*client.Subject) http.RoundTripper {
			started++
			return nil
		})
	}
	const others = maxSubjects + 10
	for i := range others {
		use("regular")
		use(strconv.Itoa(i))
	}
	if len(cache.sessions) != maxSubjects || started != others+1 {
		t.Errorf("%d sessions are kept, of %d that were started", len(cache.sessions), started)
	}
}
