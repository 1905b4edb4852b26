package peac_test

import (
	"crypto"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/harness"
)

// both runs a test against the route and against the middleware. settle waits until the judge has the newest list.
func both(t *testing.T, test func(t *testing.T, w *world, j judge, settle func())) {
	t.Parallel()
	t.Run("route", func(t *testing.T) {
		w := newWorld(t)
		test(t, w, route(w.Sibling(t).URL), func() {})
	})
	t.Run("middleware", func(t *testing.T) {
		w := newWorld(t)
		v, handler := w.publisher(verifier.PublisherConfig{DirectoryTTL: time.Hour}, verifier.AllowExpiredList())
		test(t, w, through(handler), func() {
			want := must(w.admin.Stats(t.Context())).ListVersion
			harness.Eventually(t, "the list", func() error {
				if got := v.Version(); got < want {
					return fmt.Errorf("version %d", got)
				}
				return nil
			})
		})
	})
}

func editing(change func(*peac.Evidence)) func(*peac.Request) {
	return func(r *peac.Request) {
		a := must(peac.ParseAttestation([]byte(r.Header.Get(peac.HeaderIdentity))))
		change(&a.Evidence)
		r.Header.Set(peac.HeaderIdentity, jose.Base64.EncodeToString(must(json.Marshal(a))))
	}
}

func TestChangesAndReplaysFail(t *testing.T) {
	both(t, func(t *testing.T, w *world, j judge, _ func()) {
		key := w.register("bot")
		w.register("other")
		for name, c := range map[string]struct {
			want   peac.Code
			change func(*peac.Request)
		}{
			"method":     {peac.BindingMismatch, func(r *peac.Request) { r.Method = http.MethodPut }},
			"URL":        {peac.BindingMismatch, func(r *peac.Request) { r.URL += "0" }},
			"body":       {peac.BindingMismatch, func(r *peac.Request) { r.Body = []byte("[]") }},
			"header":     {peac.SigInvalid, func(r *peac.Request) { r.Header.Set("PEAC-Purpose", "train") }},
			"agent id":   {peac.BindingMismatch, editing(func(e *peac.Evidence) { e.AgentID = "other" })},
			"capability": {peac.BindingMismatch, editing(func(e *peac.Evidence) { e.Capabilities = []string{"index"} })},
			"key id":     {peac.KeyUnknown, editing(func(e *peac.Evidence) { e.Proof.KeyID = "../jwks" })},
			"proof":      {peac.ProofUnsupported, editing(func(e *peac.Evidence) { e.Proof.Method = peac.JWKThumbprint })},
			"unsigned":   {peac.Missing, func(r *peac.Request) { r.Header.Del(peac.HeaderIdentity) }},
		} {
			original := w.signed("bot", key)
			changed := original
			changed.Header = original.Header.Clone()
			c.change(&changed)
			j.want(t, name, changed, c.want)
			j.want(t, "the original after "+name, original, "")
			j.want(t, "its replay", original, peac.BindingStale)
		}
		j.want(t, "a stranger's key", w.signed("bot", must(jose.Generate(aip.Ed25519))), peac.KeyUnknown)
	})
}

func TestAnAgentsLife(t *testing.T) {
	both(t, func(t *testing.T, w *world, j judge, settle func()) {
		ctx, old, next := t.Context(), w.register("bot"), must(jose.Generate(aip.P256))
		step := func(what string, key crypto.Signer, want peac.Code) {
			t.Helper()
			settle()
			j.want(t, what, w.signed("bot", key), want)
		}
		step("registered", old, "")
		must(w.admin.SuspendAgent(ctx, "bot", ""))
		step("suspended", old, peac.KeyRevoked)
		must(w.admin.ReinstateAgent(ctx, "bot", ""))
		step("reinstated", old, "")
		must(w.admin.CorrectAgent(ctx, "bot", api.Correction{Capabilities: &[]string{"index"}}))
		step("capability withdrawn", old, peac.BindingMismatch)
		must(w.admin.CorrectAgent(ctx, "bot", api.Correction{Capabilities: &[]string{"search"}}))
		must(w.admin.RotateAgentKey(ctx, "bot", next.Public()))
		step("the new key", next, "")
		step("the deprecated key", old, "")
		w.Advance(peac.KeyGrace)
		step("the old key after its hour", old, peac.KeyExpired)
		must(w.admin.Revoke(ctx, api.Revoke{Type: api.RevokeAgentKey, Target: thumbprint(next)}))
		step("the revoked key", next, peac.KeyRevoked)
	})
}

func (w *world) plain(key crypto.Signer, authority string) peac.Request {
	input := fmt.Sprintf(`("@authority");created=%d;keyid=%q`, w.Now().Unix(), thumbprint(key))
	value := must(must(jose.NewSigner(key)).Sign([]byte(`"@authority": ` + authority + "\n" + `"@signature-params": ` + input)))
	return peac.Request{Method: http.MethodGet, URL: site + "/", Header: http.Header{
		"Signature-Input": {"sig1=" + input}, "Signature": {"sig1=:" + base64.StdEncoding.EncodeToString(value) + ":"}}}
}

func TestAKeyIDResolvesOnceProved(t *testing.T) {
	both(t, func(t *testing.T, w *world, j judge, _ func()) {
		key := must(jose.Generate(aip.P384))
		must(w.admin.Register(t.Context(), api.Registration{AgentID: "bot", PublicKey: must(json.Marshal(must(jose.NewPublicKey(key.Public())).JWK()))}, nil))
		j.want(t, "unproved", w.plain(key, "publisher.example"), peac.KeyUnknown)
		must(w.admin.As("bot", key).Token(t.Context(), client.TokenRequest{Audience: site}))
		w.Advance(2 * time.Second)
		j.want(t, "for another publisher", w.plain(key, "example.com"), peac.SigInvalid)
		request := w.plain(key, "publisher.example")
		j.want(t, "proved", request, "")
		j.want(t, "replayed", request, peac.BindingStale)
	})
}
