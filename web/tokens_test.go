package web_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/registrytest"
)

func (s site) jwt(token string) (jwt *jose.JWT, claims map[string]any) {
	jwt, err := jose.ParseJWT(token)
	s.ok(err)
	s.ok(json.Unmarshal(jwt.Payload, &claims))
	return jwt, claims
}

func (s site) dpop(h holder, method, target, token string) string {
	proof, err := aip.NewDPoP(h.key, method, target, token, s.Now())
	s.ok(err)
	return proof
}

func TestTokens(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	other := s.sibling(func(o *registrytest.Options) {
		o.Web.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
	})
	replicas, agent := []site{s, other}, s.register("agent", "repos.*", "issues.read")
	const authz = "GET /v1/authz?audience=" + toolsURL

	s.run("claims and scope", func(s site) {
		s.do("GET /.well-known/oauth-authorization-server", "", nil).want(200, `"token_endpoint":"`+s.URL+`/v1/token"`, `/v1/jwks?purpose=token"`)
		reply := s.askToken(agent, "scope", "repos.get issues.read").want(200, `"token_type":"Bearer"`, `"expires_in":300`)
		s.is("Cache-Control", reply.header.Get("Cache-Control"), "no-store")
		jwt, claims := s.jwt(bodyOf[api.TokenResponse](reply).AccessToken)
		s.is("claims", []any{jwt.Header.Typ, claims["iss"], claims["sub"], claims["aud"], claims["scope"], claims["agent_key"], claims["jti"]},
			[]any{"aip+jwt", s.URL, "agent", toolsURL, "repos.get issues.read", agent.public.Thumbprint(), claims["nonce"]})
		for _, wider := range []string{"*", "issues.*", "repos.get issues.write"} {
			s.askToken(agent, "scope", wider).want(400, "invalid_scope")
		}
	})
	s.run("assertions", func(s site) {
		s.askToken(agent, "client_assertion", s.assertion(agent, "", ""), "client_id", "agent").want(200)
		at := func(d time.Duration) string {
			assertion, err := aip.NewAssertion(agent.key, agent.id, s.URL, "", s.Now().Add(d))
			s.ok(err)
			return assertion
		}
		for _, wrong := range []string{"", "junk", at(-6 * time.Minute), at(time.Hour), s.assertion(agent, "/v1/agents", ""), s.token(agent),
			s.assertion(newHolder("agent"), "", ""), s.assertion(newHolder("nobody"), "", "")} {
			s.askToken(agent, "client_assertion", wrong).want(401, `"error":"invalid_client"`)
		}
		s.askToken(agent, "client_id", "other").want(401)
	})
	s.run("of 64 uses across replicas one passes", func(s site) {
		form, token := s.tokenForm(agent), s.token(agent)
		s.is("an assertion", s.race(64, func(i int) any { return replicas[i%2].do("POST /v1/token", "", form).status }), "map[200:1 401:63]")
		s.is("a refusal spends nothing", s.verdict(api.Verify{Token: token, Audience: "other"}), "audience_mismatch")
		s.is("a token", s.race(64, func(i int) any { return replicas[i%2].verdict(api.Verify{Token: token, Audience: toolsURL}) }),
			"map[replay_detected:63 valid:1]")
		s.do(authz, token, nil).want(401, "replay_detected")
		s.is("with reuse", s.judgeToken(token), "valid")
	})
	s.run("forgeries", func(s site) {
		token, encode := s.token(agent), base64.RawURLEncoding.EncodeToString
		jwt, claims := s.jwt(token)
		parts := strings.Split(token, ".")
		under := func(alg string) string {
			return encode(fmt.Appendf(nil, `{"alg":%q,"typ":"aip+jwt","kid":%q}`, alg, jwt.Header.Kid)) + "." + parts[1]
		}
		keys, err := aip.ParseKeySet(s.do("GET /v1/jwks", "", nil).body)
		s.ok(err)
		mac := hmac.New(sha256.New, []byte(keys[jwt.Header.Kid].Public.PEM()))
		mac.Write([]byte(under("HS256")))
		forger, err := jose.NewSigner(newHolder("", aip.P256).key)
		s.ok(err)
		jwk, _ := json.Marshal(forger.Public.JWK())
		embedded, _ := forger.SignJWT(jose.Header{Typ: "aip+jwt", Kid: jwt.Header.Kid, JWK: jwk}, claims)
		borrowed, _ := forger.SignJWT(jwt.Header, claims)
		for name, forged := range map[string]string{
			"alg none": under("none") + ".", "HS256": under("HS256") + "." + encode(mac.Sum(nil)), "an embedded key": embedded, "another's kid": borrowed,
			"a list's JWT": s.list("").Signature, "an assertion": s.assertion(agent, "", ""),
			"a wider scope": parts[0] + "." + encode([]byte(strings.Replace(string(jwt.Payload), "repos.*", "*", 1))) + "." + parts[2],
		} {
			s.is(name, other.judgeToken(forged), "signature_invalid")
			other.do(authz, forged, nil).want(401)
		}
		s.is("an edited AID", s.judgeAID([]byte(strings.Replace(string(agent.record.AID), "repos.*", "*", 1))), "signature_invalid")
	})
	s.run("a root key's signature makes no token", func(s site) {
		root := newHolder("")
		_, err := s.Registry.ImportKey(s.t.Context(), aip.PurposeRoot, root.key)
		s.ok(err)
		s.admin("POST /v1/keys/rotate", api.RotateKey{Purpose: aip.PurposeRoot, Force: true}).want(200, root.public.Thumbprint())
		signer, _ := jose.NewSigner(root.key)
		_, claims := s.jwt(s.token(agent))
		forged, _ := signer.SignJWT(jose.Header{Typ: "aip+jwt", Kid: root.public.Thumbprint()}, claims)
		s.is("verdict", other.judgeToken(forged), "signature_invalid")
	})
	s.run("a revocation holds on the other replica at once", func(s site) {
		for kind, c := range map[string][2]string{"token": {"jti", "token_revoked"}, "session": {"session_id", "session_revoked"},
			"agent": {"sub", "agent_revoked"}, "agent_key": {"agent_key", "key_revoked"}} {
			h := s.register("by-" + kind)
			token := other.token(h)
			_, claims := s.jwt(token)
			s.is(kind, other.judgeToken(token), "valid")
			s.revoke(kind, claims[c[0]].(string))
			s.is(kind, other.judgeToken(token), c[1])
			s.is("new tokens after "+kind, other.askToken(h).status == 200, kind == "token" || kind == "session")
		}
	})
	s.run("sessions", func(s site) {
		id := bodyOf[api.TokenResponse](s.askToken(agent)).SessionID
		other.askToken(agent, "session_id", id).want(200, id)
		s.askToken(s.register("intruder"), "session_id", id).want(400, "invalid_grant")
		s.admin("POST /v1/revoke", api.Revoke{Type: "session", SessionID: strings.ToUpper(id)}).want(200)
		other.askToken(agent, "session_id", id).want(400, "session_revoked")
	})
	s.run("policy and binding", func(s site) {
		hash, binding := strings.Repeat("a", 64), aip.Binding{ProcessID: 7, PolicyPath: "/p"}
		token := s.token(agent, "policy_hash", hash, "binding", `{"process_id":7,"policy_path":"/p"}`)
		for want, req := range map[string]api.Verify{
			"valid": {PolicyHash: hash, SessionBinding: aip.BindStrict, Binding: &binding}, "policy_changed": {PolicyHash: strings.Repeat("b", 64)},
			"binding_mismatch": {Binding: &aip.Binding{ProcessID: 8}}, "insufficient_scope": {Scope: "issues.write"},
		} {
			req.Token, req.Audience = token, toolsURL
			s.is("verdict", s.verdict(req), want)
		}
	})
	s.run("DPoP", func(s site) {
		key, call := newHolder("", aip.P256), toolsURL+"/call"
		proof := s.dpop(key, "POST", s.URL+"/v1/token", "")
		token := bodyOf[api.TokenResponse](s.do("POST /v1/token", "", s.tokenForm(agent), "DPoP", proof).want(200, `"token_type":"DPoP"`)).AccessToken
		other.do("POST /v1/token", "", s.tokenForm(agent), "DPoP", proof).want(400, "invalid_dpop_proof")
		judge := func(proof string) string {
			return other.verdict(api.Verify{Token: token, Audience: toolsURL, Reuse: true, DPoP: aip.DPoP{Proof: proof, Method: "PUT", URL: call}})
		}
		for _, wrong := range []string{"", s.dpop(agent, "PUT", call, token), s.dpop(key, "GET", call, token), s.dpop(key, "PUT", toolsURL, token), s.dpop(key, "PUT", call, "")} {
			s.is("a wrong proof", judge(wrong), "binding_mismatch")
		}
		proof = s.dpop(key, "PUT", call, token)
		s.is("a proof twice", []string{judge(proof), judge(proof)}, "[valid replay_detected]")
		headers := []string{"Authorization", "DPoP " + token, "DPoP", s.dpop(key, "PUT", call, token),
			"X-Forwarded-Method", "PUT", "X-Forwarded-Proto", "https", "X-Forwarded-Host", "tools.example.com", "X-Forwarded-Uri", "/call?a=b"}
		s.do(authz, "", nil, headers...).want(401, "binding_mismatch")            // this replica trusts no proxy
		other.do(authz, token, nil, headers[2:]...).want(401, "binding_mismatch") // as Bearer
		other.do(authz, "", nil, headers...).want(200)
		s.is("a proof twice at a gateway", other.do(authz, "", nil, headers...).want(401).header.Get("WWW-Authenticate"),
			`DPoP error="invalid_dpop_proof", error_description="replay_detected"`)
	})
	s.run("authz", func(s site) {
		token := s.token(agent)
		for _, method := range []string{"GET", "POST", "OPTIONS", "PURGE"} {
			header := s.do(method+authz[3:]+"&reuse=true&scope=repos.get", token, nil, "X-Agent-Id", "forged", "X-Agent-User", "forged").want(200).header
			s.is("headers", [][]string{header["X-Agent-Id"], header["X-Agent-Scope"], header["X-Agent-User"]}, "[[agent] [repos.* issues.read] []]")
			s.is("an empty header is still set", len(header["X-Agent-User"]), 1)
			s.do(method+authz[3:], "", nil).want(401)
		}
		refused := s.do(authz+"&scope=admin", token, nil).want(403)
		s.is("headers", []string{refused.header.Get("X-Agent-Id"), refused.header.Get("WWW-Authenticate")},
			`[ Bearer error="insufficient_scope", scope="admin", error_description="insufficient_scope"]`)
		s.do(authz+"&scope=", token, nil).want(400, "scope is empty")
		s.do(authz+"&policy_hash=", token, nil).want(400, "policy_hash is empty")
		s.do(authz+"/other", token, nil).want(401, "audience_mismatch")
		s.do(authz, token, nil, "Authorization", "Bearer second").want(401)
		s.advance(5 * time.Minute)
		s.do(authz, token, nil).want(401, "token_expired")
	})
}
