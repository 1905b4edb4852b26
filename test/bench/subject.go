package main

import (
	"crypto"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/load"
)

const audience = "https://tools.example.com"

// A subject is a registry under measurement: the real program, with its defaults but for the rate limits.
type subject struct {
	*harness.Registry
	b        *bench
	database string
	total    int
	sample   []agent // the first of each load
}

type agent struct {
	id      string
	key     crypto.Signer
	request []byte
}

func (b *bench) newSubject(name string, args ...string) *subject {
	database := b.newDatabase(name)
	return &subject{b: b, database: database,
		Registry: harness.Serve(b, b.TempDir(), append([]string{"--database-url", database, "--rate-limit", "off"}, args...)...)}
}

func (s *subject) bearer() string { return "Authorization: Bearer " + s.Admin }

// register adds n agents, each with a fresh key and a random id, which is the harder case for the indexes.
func (s *subject) register(n, clients int) load.Result {
	defer s.label()
	return s.sendRegistrations(n, clients)
}

// label has the search take in what it put off during a rush, and returns the rate of that.
// Left to the background, that work would fall into the next measurement.
func (s *subject) label() float64 {
	const behind = `SELECT head.size - labelled.size FROM head, labelled`
	events, start := s.b.count(s.database, behind), time.Now()
	for s.b.count(s.database, behind) > 0 {
		if _, _, err := s.try("GET", "/v1/agents?capability=none", "", nil); err != nil && !strings.Contains(err.Error(), "search_behind") {
			s.b.check(err)
		}
	}
	return float64(events) / time.Since(start).Seconds()
}

func (s *subject) sendRegistrations(n, clients int) load.Result {
	agents := prepare(s.b, n, func(int) (a agent, err error) {
		a.id = "agent-" + strings.ToLower(rand.Text()[:16])
		if a.key, err = jose.Generate(jose.Ed25519); err != nil {
			return a, err
		}
		public, err := jose.NewPublicKey(a.key.Public())
		body := fmt.Sprintf(`{"agent_id":%q,"public_key":%q,"capabilities":["repos.get","issues.create"]}`, a.id, public.PEM())
		a.request = load.Request("POST", "/v1/agents", body, s.bearer())
		return a, err
	})
	requests := make([][]byte, n)
	for i, a := range agents {
		requests[i] = a.request
	}
	s.total, s.sample = s.total+n, append(s.sample, agents[:min(n, 2000)]...)
	return s.b.load(s.URL, clients, http.StatusCreated, requests)
}

// checkStored fails unless the database has every acknowledged registration.
func (s *subject) checkStored() {
	if stored := s.b.count(s.database, `SELECT count(*) FROM agents`); stored != s.total {
		s.b.Fatalf("%d registrations were acknowledged, and %d are stored", s.total, stored)
	}
}

func (a agent) tokenForm(server string) (url.Values, error) {
	assertion, err := aip.NewAssertion(a.key, a.id, server+"/v1/token", "", time.Now())
	return url.Values{"grant_type": {"client_credentials"}, "client_assertion_type": {api.AssertionType},
		"client_assertion": {assertion}, "resource": {audience}}, err
}

func (s *subject) token(a agent) (string, error) {
	form, err := a.tokenForm(s.URL)
	if err != nil {
		return "", err
	}
	var response api.TokenResponse
	_, _, err = s.try("POST", "/v1/token", form.Encode(), &response)
	return response.AccessToken, err
}

// try makes a request as the admin, outside any load. into may be nil.
func (s *subject) try(method, path, body string, into any) ([]byte, http.Header, error) {
	req, err := http.NewRequest(method, s.URL+path, strings.NewReader(body))
	if err != nil {
		return nil, nil, err
	}
	req.Header.Set("Authorization", "Bearer "+s.Admin)
	response, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode >= 300 {
		err = fmt.Errorf("%s %s: %s", method, path, answer)
	} else if err == nil && into != nil {
		err = strictjson.Unmarshal(answer, into)
	}
	return answer, response.Header, err
}

func (s *subject) call(method, path, body string, into any) ([]byte, http.Header) {
	answer, header, err := s.try(method, path, body, into)
	s.b.check(err)
	return answer, header
}

func (s *subject) revoke(a agent) (revoked api.Revoked) {
	s.call("POST", "/v1/revoke", fmt.Sprintf(`{"type":"agent","target":%q}`, a.id), &revoked)
	return revoked
}
