package peac_test

import (
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/certtest"
	"github.com/agentroot/agentroot/test/registrytest"
)

func selfSigned(key crypto.Signer) *x509.Certificate {
	return certtest.SelfSigned(key, &x509.Certificate{NotAfter: time.Now().Add(time.Hour)})
}

func TestTheRouteTakesEachMethodAndForm(t *testing.T) {
	methods := must(peac.ParseMethods("all"))
	w := newWorld(t, func(o *registrytest.Options) { o.Registry.PEACMethods = methods })
	key, sibling := w.register("bot:a"), w.Sibling(t)
	certificate, sum := selfSigned(key), sha256.Sum256([]byte("x"))
	asPEM := string(certtest.PEM(certificate))
	for i, method := range methods {
		signed := must(w.admin.As("bot:a", key).SignPEAC(peac.Request{Method: http.MethodPut, URL: site, Body: []byte("x"), Nonce: string(method)},
			client.PEACOptions{Method: method, Certificate: certificate, Issuer: "publisher"}))
		body := api.PEACVerify{Attestation: must(jose.Base64.DecodeString(signed.Get(peac.HeaderIdentity))), Context: api.PEACContext{Issuer: "publisher", Nonce: string(method)},
			Request: api.PEACRequest{Method: http.MethodPut, URL: site, Headers: map[string]json.RawMessage{"host": []byte(`"publisher.example"`)},
				BodySHA256:        []string{hex.EncodeToString(sum[:]), jose.Digest([]byte("x"))}[i%2],
				ClientCertificate: []string{asPEM, url.PathEscape(asPEM), jose.Base64.EncodeToString(certificate.Raw)}[i%3]}}
		identity, err := w.admin.VerifyPEAC(t.Context(), body)
		if err != nil || identity.AgentID != "bot:a" || identity.Operator != "Example" || identity.SPIFFEID != "spiffe://registry.test/agent/bot_3Aa" {
			t.Errorf("%s: got %+v, %v", method, identity, err)
		}
		body.Attestation = must(json.Marshal(signed.Get(peac.HeaderIdentity)))
		if got := post(sibling.URL, must(json.Marshal(body))); got != peac.BindingStale {
			t.Errorf("%s, replayed at another replica: got %q", method, got)
		}
	}
	for _, request := range []string{`"methd":"GET"`, `"headers":{"a":1}`, `"headers":{"a":"1","A":"2"}`, `"body_base64":"!"`, `"body_sha256":"AA"`,
		`"client_certificate":"AA"`, `"method":"GET","url":"/relative","headers":{"signature":"a"}`} {
		if got := post(w.URL, []byte(`{"request":{`+request+`}}`)); got != peac.InvalidFormat {
			t.Errorf("%s: got %q", request, got)
		}
	}
}

func get(t *testing.T, target string, into any) *http.Response {
	t.Helper()
	resp := must(http.Get(target))
	defer resp.Body.Close()
	if body := must(io.ReadAll(resp.Body)); into != nil && (resp.StatusCode != http.StatusOK || json.Unmarshal(body, into) != nil) {
		t.Fatalf("%s answered %s", target, body)
	}
	return resp
}

// Which keys a directory holds is tested beside registry/internal/agents.
func TestTheRoutesServeADirectoryAsJWKSAndAsDID(t *testing.T) {
	w := newWorld(t)
	ctx, base, old, next := t.Context(), w.URL+"/v1/agents/bot:a", thumbprint(w.register("bot:a")), must(jose.Generate(aip.P256))
	did := "did:web:" + strings.Replace(strings.TrimPrefix(w.URL, "http://"), ":", "%3A", 1)
	want := func(what string, keys ...string) {
		t.Helper()
		var directory aip.JWKS
		var document peac.DIDDocument
		get(t, base+"/jwks.json", &directory)
		get(t, w.URL+"/v1/agents/BOT%3Aa/did.json", &document)
		got, ids := []string{}, []string{}
		for _, key := range directory.Keys {
			got, ids = append(got, key.Kid+" "+string(key.Status)), append(ids, did+":v1:agents:bot%3Aa#"+key.Kid)
		}
		if directory.Keys == nil || !slices.Equal(got, keys) || !slices.Equal(document.Authentication, ids) || len(document.VerificationMethod) != len(keys) {
			t.Errorf("%s: got %q and %+v, want %q", what, got, document, keys)
		}
	}
	want("registered", old+" active")
	must(w.admin.RotateAgentKey(ctx, "bot:a", next.Public()))
	want("rotated", thumbprint(next)+" active", old+" deprecated")
	must(w.admin.Revoke(ctx, api.Revoke{Type: api.RevokeAgent, Target: "bot:a"}))
	want("revoked")

	for _, url := range []string{base, base + "/aid"} {
		if got := get(t, url, nil).Header.Get("Link"); got != "<"+base+`/jwks.json>; rel="jwks"` {
			t.Errorf("the Link of %s is %q", url, got)
		}
	}
	var document peac.DIDDocument
	get(t, w.URL+"/.well-known/did.json", &document)
	if root := must(aip.ParseAID(must(w.admin.AID(ctx, "bot:a")))).RegistryKeyID; !slices.Equal(document.AssertionMethod, []string{did + "#" + root}) {
		t.Errorf("the registry's document is %+v", document)
	}
}

func TestPrivateReads(t *testing.T) {
	w := newWorld(t, func(o *registrytest.Options) { o.Web.PrivateReads = true })
	key := w.register("bot")
	for path, want := range map[string]int{"/v1/agent-keys/" + thumbprint(key): 401, "/v1/agents/bot/jwks.json": 200, "/v1/agents/bot/did.json": 200, "/v1/agents/no/jwks.json": 404} {
		if got := get(t, w.URL+path, nil).StatusCode; got != want {
			t.Errorf("%s answered %d, want %d", path, got, want)
		}
	}
	_, err := must(client.New(w.URL)).VerifyPEAC(t.Context(), account(w.signed("bot", key)))
	if problem, _ := errors.AsType[*api.Problem](err); problem == nil || problem.Code != "credential_required" {
		t.Errorf("without a credential: %v", err)
	}
	_, handler := w.publisher(verifier.PublisherConfig{}, verifier.WithCredential(must(w.admin.CreateCredential(t.Context(), api.Grant{Name: "site", Role: api.RoleReader})).Secret))
	through(handler).want(t, "with a reader's credential", w.signed("bot", key), "")
}
