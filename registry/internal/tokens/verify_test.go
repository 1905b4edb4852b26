package tokens_test

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestVerifyingTokens(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	other := r.Sibling()
	agent := r.NewAgent("agent", "repos.*", "issues.read")

	r.Run("of 64 uses across replicas one passes", func(r *coretest.Replica) {
		replicas := []*coretest.Replica{r, other}
		token := r.Token(agent)
		r.Is("a refusal spends nothing", r.Judge(api.Verify{Token: token, Audience: "other"}), "audience_mismatch")
		r.Is("verdicts", coretest.Race(64, func(i int) string {
			return replicas[i%2].Judge(api.Verify{Token: token, Audience: coretest.Audience})
		}), "map[replay_detected:63 valid:1]")
		r.Is("with reuse", r.JudgeToken(token), "valid")
	})
	r.Run("forgeries", func(r *coretest.Replica) {
		encode := base64.RawURLEncoding.EncodeToString
		token := r.Token(agent)
		jwt, claims := rawClaims(r, token)
		parts := strings.Split(token, ".")
		under := func(alg string) string {
			return encode(fmt.Appendf(nil, `{"alg":%q,"typ":"aip+jwt","kid":%q}`, alg, jwt.Header.Kid)) + "." + parts[1]
		}
		mac := hmac.New(sha256.New, []byte(r.Trust().Keys[jwt.Header.Kid].Public.PEM()))
		mac.Write([]byte(under("HS256")))
		forger, err := jose.NewSigner(coretest.NewHolder("", aip.P256).Key)
		r.OK(err)
		jwk, _ := json.Marshal(forger.Public.JWK())
		embedded, _ := forger.SignJWT(jose.Header{Typ: "aip+jwt", Kid: jwt.Header.Kid, JWK: jwk}, claims)
		borrowed, _ := forger.SignJWT(jwt.Header, claims)
		widen := func(document []byte) []byte { return bytes.Replace(document, []byte("repos.*"), []byte("*"), 1) }
		for name, forged := range map[string]string{
			"alg none":        under("none") + ".",
			"HS256":           under("HS256") + "." + encode(mac.Sum(nil)),
			"an embedded key": embedded,
			"another's kid":   borrowed,
			"a list's JWT":    r.List(registry.FullList).Signature,
			"an assertion":    r.Assertion(agent, "", ""),
			"a wider scope":   parts[0] + "." + encode(widen(jwt.Payload)) + "." + parts[2],
		} {
			r.Is(name, other.JudgeToken(forged), "signature_invalid")
		}
		r.Is("an edited AID", r.JudgeAID(widen(agent.Record.AID)), "signature_invalid")
	})
	r.Run("a root key's signature makes no token", func(r *coretest.Replica) {
		root := coretest.NewHolder("")
		r.Done(r.ImportKey(t.Context(), aip.PurposeRoot, root.Key))
		active, err := r.RotateKey(t.Context(), r.Admin, api.RotateKey{Purpose: aip.PurposeRoot, Force: true})
		r.OK(err)
		r.Is("the active root", active.Kid, root.Thumbprint())
		signer, _ := jose.NewSigner(root.Key)
		_, claims := rawClaims(r, r.Token(agent))
		forged, _ := signer.SignJWT(jose.Header{Typ: "aip+jwt", Kid: root.Thumbprint()}, claims)
		r.Is("verdict", other.JudgeToken(forged), "signature_invalid")
	})
	r.Run("a revocation holds on the other replica at once", func(r *coretest.Replica) {
		for _, c := range []struct{ kind, claim, verdict, newTokens string }{
			{api.RevokeToken, "jti", "token_revoked", "ok"},
			{api.RevokeSession, "session_id", "session_revoked", "ok"},
			{api.RevokeAgent, "sub", "agent_revoked", "Unauthenticated/invalid_client"},
			{api.RevokeAgentKey, "agent_key", "key_revoked", "Unauthenticated/invalid_client"},
		} {
			h := r.NewAgent("by-" + c.kind)
			token := other.Token(h)
			_, claims := rawClaims(r, token)
			r.Is(c.kind, other.JudgeToken(token), "valid")
			r.End(c.kind, claims[c.claim].(string))
			r.Is(c.kind, other.JudgeToken(token), c.verdict)
			r.Is("new tokens after "+c.kind, coretest.Outcome(other.AskToken(h)), c.newTokens)
		}
	})
	r.Run("policy and binding", func(r *coretest.Replica) {
		hash := strings.Repeat("a", 64)
		token := r.Token(agent, func(req *registry.TokenRequest) {
			req.PolicyHash = hash
			req.Binding = `{"process_id":7,"policy_path":"/p"}`
		})
		for want, req := range map[string]api.Verify{
			"valid":              {PolicyHash: hash, SessionBinding: aip.BindStrict, Binding: &aip.Binding{ProcessID: 7, PolicyPath: "/p"}},
			"policy_changed":     {PolicyHash: strings.Repeat("b", 64)},
			"binding_mismatch":   {Binding: &aip.Binding{ProcessID: 8}},
			"insufficient_scope": {Scope: "issues.write"},
		} {
			req.Token = token
			req.Audience = coretest.Audience
			r.Is("verdict", r.Judge(req), want)
		}
	})
	r.Run("DPoP", func(r *coretest.Replica) {
		const call = coretest.Audience + "/call"
		dpop := func(h coretest.Holder, method, target, token string) string {
			proof, err := aip.NewDPoP(h.Key, method, target, token, r.Now())
			r.OK(err)
			return proof
		}
		key := coretest.NewHolder("", aip.P256)
		proof := dpop(key, "POST", r.Options.PublicURL+registry.TokenRoute, "")
		bound := func(req *registry.TokenRequest) { req.DPoP = proof }
		response, err := r.AskToken(agent, bound)
		r.OK(err)
		r.Is("type", response.TokenType, "DPoP")
		r.Refused(coretest.Err(other.AskToken(agent, bound)), registry.Invalid, "invalid_dpop_proof")

		token := response.AccessToken
		judge := func(proof string) string {
			presented := aip.DPoP{Proof: proof, Method: "PUT", URL: call}
			return other.Judge(api.Verify{Token: token, Audience: coretest.Audience, Reuse: true, DPoP: presented})
		}
		for _, wrong := range []string{"", dpop(agent, "PUT", call, token), dpop(key, "GET", call, token),
			dpop(key, "PUT", coretest.Audience, token), dpop(key, "PUT", call, "")} {
			r.Is("a wrong proof", judge(wrong), "binding_mismatch")
		}
		good := dpop(key, "PUT", call, token)
		r.Is("a proof twice", []string{judge(good), judge(good)}, "[valid replay_detected]")
	})
}
