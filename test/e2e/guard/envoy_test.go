//go:build e2e

package guard_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	bootstrap "github.com/envoyproxy/go-control-plane/envoy/config/bootstrap/v3"
	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_authz/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/router/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/transport_sockets/tls/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/upstreams/http/v3"
	auth "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"go.yaml.in/yaml/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/harness"
)

const publisher = "https://tools.example.com"

type described = auth.AttributeContext_HttpRequest

// describe is a request as Envoy shows it under deploy/envoy.yaml.
func describe(line string, header http.Header, body string) *described {
	method, path, _ := strings.Cut(line, " ")
	headers := map[string]string{":method": method, ":path": path, ":authority": "tools.example.com"}
	for name, values := range header {
		headers[strings.ToLower(name)] = strings.Join(values, ",")
	}
	if body != "" {
		headers["content-type"] = "application/json"
		headers["content-length"] = strconv.Itoa(len(body))
		headers["x-envoy-auth-partial-body"] = "false"
	}
	return &described{Method: method, Path: path, Host: "tools.example.com", Scheme: "https", Headers: headers, RawBody: []byte(body)}
}

type envoy struct{ auth.AuthorizationClient }

func (e envoy) check(t *testing.T, request *described) *auth.CheckResponse {
	return must(e.Check(t.Context(), &auth.CheckRequest{Attributes: &auth.AttributeContext{Request: &auth.AttributeContext_Request{Http: request}}}))
}

// allows returns the X-Agent-* headers that the service would get, and the claims. Envoy sets headers, and then removes.
func (e envoy) allows(t *testing.T, request *described) (headers map[string]string, claims map[string]any) {
	t.Helper()
	response := e.check(t, request)
	if codes.Code(response.GetStatus().GetCode()) != codes.OK || response.GetOkResponse() == nil {
		t.Fatalf("%s %s: %v", request.Method, request.Path, response)
	}
	headers = map[string]string{}
	maps.Copy(headers, request.Headers)
	for _, option := range response.GetOkResponse().GetHeaders() {
		if option.GetAppendAction() != core.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD {
			t.Errorf("%v would be added to the client's own", option)
		}
		headers[option.GetHeader().GetKey()] = option.GetHeader().GetValue()
	}
	for _, name := range response.GetOkResponse().GetHeadersToRemove() {
		delete(headers, name)
	}
	maps.DeleteFunc(headers, func(name, _ string) bool {
		return !strings.HasPrefix(strings.NewReplacer("_", "-", ".", "-").Replace(name), "x-agent-")
	})
	return headers, response.GetDynamicMetadata().AsMap()
}

func (e envoy) answers(t *testing.T, request *described, status int, parts ...string) {
	t.Helper()
	response := e.check(t, request)
	denied := response.GetDeniedResponse()
	text := denied.GetBody()
	for _, option := range denied.GetHeaders() {
		text += fmt.Sprintln(option.GetHeader().GetKey()+":", option.GetHeader().GetValue())
	}
	if codes.Code(response.GetStatus().GetCode()) == codes.OK || int(denied.GetStatus().GetCode()) != status {
		t.Errorf("%s %s: got %v, want %d", request.GetMethod(), request.GetPath(), response, status)
	}
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%s %s: %q is missing from %s", request.GetMethod(), request.GetPath(), part, text)
		}
	}
}

func toolCall(tool string) string {
	return `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"` + tool + `"}}`
}

func forge(header http.Header) http.Header {
	for _, name := range []string{"X-Agent-Id", "X-Agent-User", "X-Agent-User-Ref", "X-Agent-Admin", "X_Agent_Id", "X.Agent.Id"} {
		header[name] = []string{"forged"}
	}
	return header
}

func TestEnvoy(t *testing.T) {
	s, address := newSite(t), harness.FreeAddress(t)
	policy := write(t, "- {path: /mcp, tool: search, scopes: [search]}\n- {path: /mcp, tool: '*', scopes: [admin]}\n- path: /*\n")
	harness.Start(t, harness.Sidecar(t, "guard", "--registry", s.registry.URL, "--audience", publisher, "--grpc-listen", address,
		"--peac", "--reuse", "--policy", policy)).AwaitListener(t, address)
	conn := must(grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(insecure.NewCredentials())))
	defer conn.Close()
	e, a := envoy{auth.NewAuthorizationClient(conn)}, s.agent(t, "search")
	token := must(a.Token(t.Context(), client.TokenRequest{Audience: publisher}))
	bearer := http.Header{"Authorization": {"Bearer " + token.AccessToken}}
	sign := func(body string) http.Header {
		return must(a.SignPEAC(peac.Request{Method: http.MethodPost, URL: publisher + "/mcp?a=b", Body: []byte(body),
			Header: http.Header{"Content-Type": {"application/json"}}}, client.PEACOptions{Evidence: peac.Evidence{Capabilities: []string{"search"}}}))
	}

	t.Run("tokens", func(t *testing.T) {
		want := map[string]string{"x-agent-id": a.id, "x-agent-chain": a.id, "x-agent-scope": "search", "x-agent-session": token.SessionID}
		if got, claims := e.allows(t, describe("GET /a", forge(bearer.Clone()), "")); !maps.Equal(got, want) || claims["agent_id"] != a.id {
			t.Errorf("the service would see %v, with the claims %v", got, claims)
		}
		raw := describe("GET /a", nil, "")
		raw.Headers = nil
		raw.HeaderMap = &core.HeaderMap{Headers: []*core.HeaderValue{{Key: "authorization", RawValue: []byte(bearer.Get("Authorization"))}}}
		e.allows(t, raw)

		bound := must(a.Token(t.Context(), client.TokenRequest{Audience: publisher, DPoPKey: a.key})).AccessToken
		proved := http.Header{"Authorization": {"DPoP " + bound}, "Dpop": {must(aip.NewDPoP(a.key, "GET", publisher+"/a", bound, time.Now()))}}
		e.answers(t, describe("GET /b", proved, ""), http.StatusUnauthorized, "binding_mismatch")
		e.allows(t, describe("GET /a?b=c", proved, ""))

		const metadata = "/.well-known/oauth-protected-resource"
		e.answers(t, describe("GET /a", forge(http.Header{}), ""), http.StatusUnauthorized, `www-authenticate: Bearer resource_metadata="`+publisher+metadata)
		e.answers(t, describe("GET "+metadata, nil, ""), http.StatusOK, s.registry.URL, "content-type: application/json")
		e.answers(t, describe("GET /%zz", bearer, ""), http.StatusBadRequest, "ambiguous_request")
		e.answers(t, nil, http.StatusUnauthorized)
	})

	t.Run("tools", func(t *testing.T) {
		e.allows(t, describe("POST /mcp", bearer, toolCall("search")))
		e.answers(t, describe("POST /mcp", bearer, toolCall("erase")), http.StatusForbidden, "insufficient_scope")
		chunked := func(r *described) { delete(r.Headers, "content-length") }
		whole := describe("POST /mcp", bearer, toolCall("search"))
		chunked(whole)
		e.allows(t, whole)
		for _, hide := range []func(*described){
			func(r *described) { r.RawBody = nil },
			func(r *described) { r.Headers["content-length"] = "9999" },
			func(r *described) { chunked(r); r.RawBody = nil },
			func(r *described) { chunked(r); r.Headers["x-envoy-auth-partial-body"] = "true" },
		} {
			request := describe("POST /mcp", bearer, toolCall("search"))
			hide(request)
			e.answers(t, request, http.StatusForbidden, "body_unseen")
		}
	})

	t.Run("peac-agent-identity", func(t *testing.T) {
		body := toolCall("search")
		signed := forge(sign(body))
		e.answers(t, describe("POST /mcp?a=b", signed, body+" "), http.StatusBadRequest, "E_IDENTITY_BINDING_MISMATCH")
		got, claims := e.allows(t, describe("POST /mcp?a=b", signed, body))
		if want := map[string]string{"x-agent-id": a.id, "x-agent-chain": a.id, "x-agent-scope": "search"}; !maps.Equal(got, want) {
			t.Errorf("the service would see %v", got)
		}
		if claims["agent_id"] != a.id || claims["control_type"] != "operator" || claims["key_id"] == nil {
			t.Errorf("the claims are %v", claims)
		}
		e.answers(t, describe("POST /mcp?a=b", signed, body), http.StatusUnauthorized, "E_IDENTITY_BINDING_STALE")
	})

	t.Run("revoked", func(t *testing.T) {
		s.revoke(t, a)
		awaitText(t, func() string { return e.check(t, describe("GET /a", bearer, "")).GetDeniedResponse().GetBody() }, "agent_revoked")
		e.answers(t, describe("POST /mcp?a=b", sign("{}"), "{}"), http.StatusUnauthorized, "E_IDENTITY_KEY_REVOKED")
	})
}

// Envoy's own types refuse an unknown field, and carry its rules for their values.
func TestEnvoySample(t *testing.T) {
	var document any
	harness.OK(t, yaml.Unmarshal(must(os.ReadFile("../../../deploy/envoy.yaml")), &document))
	var config bootstrap.Bootstrap
	harness.OK(t, protojson.Unmarshal(must(json.Marshal(document)), &config))
	var checked string
	harness.OK(t, protorange.Range(config.ProtoReflect(), func(path protopath.Values) error {
		if message, ok := path.Index(-1).Value.Interface().(protoreflect.Message); ok {
			if rules, ok := message.Interface().(interface{ ValidateAll() error }); ok {
				checked += " " + string(message.Descriptor().Name())
				return rules.ValidateAll()
			}
		}
		return nil
	}))
	if !strings.Contains(checked, " ExtAuthz ") {
		t.Errorf("the filter was not among%s", checked)
	}
}
