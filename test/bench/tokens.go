package main

import (
	"embed"
	"io/fs"
	"net/http"
	"net/url"
	"os/exec"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/load"
)

//go:embed provider/package.json provider/provider.mjs
var providerFiles embed.FS

// tokenRates measures tokens against npm's oidc-provider, which gets the same requests from the same agents.
func (b *bench) tokenRates() {
	s := b.newSubject("tokens")
	s.register(1000, clients)
	s.trustPlatform()
	peer := b.provider(s.sample)
	b.askTokens(peer, s.sample, 5000) // a warm-up for each
	b.askTokens(s.URL, s.sample, 5000)
	rates := inTurn(3*rounds,
		func() float64 { return b.askTokens(peer, s.sample, 5000) },
		func() float64 { return b.askTokens(s.URL, s.sample, 10_000) },
		func() float64 { return s.exchange(5000) },
		func() float64 { return s.join(2000).PerSecond })
	b.report("Tokens, 64 clients", rates[1], rates[0], "/s", "oidc-provider", reach{least: 3})
	b.report("  exchanges", rates[2], rates[0], "/s", "its tokens", reach{})
	b.report("  joins", rates[3], rates[0], "/s", "its tokens", reach{})
}

func (b *bench) provider(agents []agent) (url string) {
	project, err := fs.Sub(providerFiles, "provider")
	b.check(err)
	type namedKey struct {
		jose.JWK
		Kid string `json:"kid"`
	}
	keys := map[string]namedKey{}
	for _, a := range agents {
		public, err := jose.NewPublicKey(a.key.Public())
		b.check(err)
		keys[a.id] = namedKey{JWK: public.JWK(), Kid: public.Thumbprint()}
	}
	text, err := strictjson.Marshal(keys)
	b.check(err)
	address := harness.FreeAddress(b)
	cmd := exec.Command("node", "provider.mjs", "http://"+address)
	cmd.Dir = harness.NodeProject(b, project)
	cmd.Env = append(cmd.Environ(), "NODE_ENV=production")
	b.write(cmd.Dir, "clients.json", text)
	harness.Start(b, cmd).AwaitListener(b, address)
	return "http://" + address
}

func postForm(form url.Values) []byte {
	return load.Request("POST", "/v1/token", form.Encode(), "Content-Type: application/x-www-form-urlencoded")
}

// askTokens has the agents ask in turn, each time with a new assertion.
func (b *bench) askTokens(server string, agents []agent, n int) float64 {
	return b.load(server, clients, http.StatusOK, prepare(b, n, func(i int) ([]byte, error) {
		form, err := agents[i%len(agents)].tokenForm(server)
		return postForm(form), err
	})).PerSecond
}

// exchange has each agent take work over from the one before it, by a token that is presented for the first time.
func (s *subject) exchange(n int) float64 {
	return s.b.load(s.URL, clients, http.StatusOK, prepare(s.b, n, func(i int) ([]byte, error) {
		pair := s.sample[i%(len(s.sample)-1):][:2]
		subject, err := s.handedOn(pair[:1], s.URL+"/v1/agents/"+pair[1].id)
		if err != nil {
			return nil, err
		}
		form, err := pair[1].tokenForm(s.URL)
		form.Set("grant_type", api.GrantTokenExchange)
		form.Set("subject_token_type", api.TypeAccessToken)
		form.Set("subject_token", subject)
		return postForm(form), err
	})).PerSecond
}
