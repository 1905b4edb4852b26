package peac_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
)

// net/http takes what follows a # for more of the path or the query.
func TestNothingHidesBehindAFragment(t *testing.T) {
	both(t, func(t *testing.T, w *world, j judge, _ func()) {
		request := w.signed("bot", w.register("bot"))
		request.URL += "#&delete=all"
		j.want(t, "a longer query", request, peac.InvalidFormat)
	})
}

func TestATargetWithNoPathIsRefused(t *testing.T) {
	w := newWorld(t)
	_, handler := w.publisher(verifier.PublisherConfig{})
	request := w.signed("bot", w.register("bot"))
	request.URL = "x:find?q=1"
	through(handler).want(t, "an opaque URL", request, peac.InvalidFormat)
}

func TestATokensHeadersOutliveThePublisher(t *testing.T) {
	w := newWorld(t)
	holder, signer := w.admin.As("holder", w.register("holder")), w.register("signer")
	v, publisher := w.publisher(verifier.PublisherConfig{AllowUnsigned: true})
	for _, req := range []*http.Request{incoming(w.signed("signer", signer)), httptest.NewRequest(http.MethodGet, "/", nil)} {
		req.Header.Set("Authorization", "Bearer "+must(holder.Token(t.Context(), client.TokenRequest{Audience: site + "/mcp"})).AccessToken)
		out := httptest.NewRecorder()
		if v.Middleware(publisher).ServeHTTP(out, req); out.Code != http.StatusOK || out.Header().Get("Agent") != "holder" {
			t.Errorf("got %d %v", out.Code, out.Header())
		}
	}
}

type transportFunc func(*http.Request) (*http.Response, error)

func (f transportFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

func TestARedirectFromAnUnknownPlaceIsNotSigned(t *testing.T) {
	w := newWorld(t)
	var signed []bool
	base := transportFunc(func(req *http.Request) (*http.Response, error) { // it leaves Response.Request unset
		if signed = append(signed, peac.Signed(req.Header)); len(signed) > 1 {
			return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}, nil
		}
		return &http.Response{StatusCode: http.StatusFound, Header: http.Header{"Location": {"https://other.example/"}}, Body: http.NoBody}, nil
	})
	agent := &http.Client{Transport: w.admin.As("bot", w.register("bot")).PEACTransport(base, client.PEACOptions{})}
	if must(agent.Get(site)).Body.Close(); len(signed) != 2 || !signed[0] || signed[1] {
		t.Errorf("signed: %v", signed)
	}
}
