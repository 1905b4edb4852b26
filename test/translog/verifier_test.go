package translog_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/translog"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestTheVerifierDemandsAProof(t *testing.T) {
	t.Parallel()
	r := newRegistry(t, func(o *registrytest.Options) { o.Web.PrivateReads = true })
	c := admin(r)
	key, other := must(c.LogKey(t.Context())), register(t, r, "other")

	var proofs atomic.Pointer[http.HandlerFunc] // answers in the registry's place
	proxy := httputil.NewSingleHostReverseProxy(must(url.Parse(r.URL)))
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if answer := proofs.Load(); answer != nil && strings.HasSuffix(req.URL.Path, "/proof") {
			(*answer)(w, req)
			return
		}
		proxy.ServeHTTP(w, req)
	}))
	defer front.Close()
	v := must(verifier.New(t.Context(), front.URL, "", verifier.WithCredential(r.Admin), verifier.WithPollingOnly()))
	defer v.Close()
	expect := func(what string, v *verifier.Verifier, document []byte, key translog.Key, want error) {
		t.Helper()
		aid, err := v.VerifyLoggedAID(t.Context(), document, key)
		_, verdict := errors.AsType[*aip.Error](err)
		if !errors.Is(err, want) || (aid == nil) == (want == nil) || (verdict && errors.Is(err, verifier.ErrUnavailable)) {
			t.Errorf("%s: got %v, %v; want %v", what, aid, err, want)
		}
	}

	bot := register(t, r, "team:Bot@1")
	expect("an AID that was just issued", v, bot.AID, key, nil)
	expect("an altered AID", v, []byte(strings.Replace(string(bot.AID), "Bot@1", "Bot@2", 1)), key, aip.SignatureInvalid)
	expect("another log's key", v, bot.AID, must(admin(newRegistry(t)).LogKey(t.Context())), translog.CheckpointInvalid)
	expect("no key", v, bot.AID, translog.Key{}, translog.CheckpointInvalid)

	_, othersProof := get(r.URL+"/v1/agents/other/proof", r.Admin)
	proofs.Store(new(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(othersProof) })))
	expect("another AID's proof", v, bot.AID, key, translog.ProofInvalid)
	proofs.Store(new(http.HandlerFunc(http.NotFoundHandler().ServeHTTP)))
	expect("a proxy's 404", v, bot.AID, key, verifier.ErrUnavailable)
	proofs.Store(nil)

	coretest.OpenDB(t, r.Options.DatabaseURL).SQL(`SET session_replication_role = replica; DELETE FROM journal WHERE subject = 'other'`)
	expect("a signed AID that the log lacks", v, other.AID, key, translog.NotLogged)

	offline := must(verifier.Offline(must(c.JWKS(t.Context())), must(c.Revocations(t.Context())), ""))
	expect("offline", offline, bot.AID, key, verifier.ErrUnavailable)

	must(c.Revoke(t.Context(), api.Revoke{Type: "agent", Target: bot.AgentID}))
	fresh := must(verifier.New(t.Context(), r.URL, "", verifier.WithCredential(r.Admin)))
	defer fresh.Close()
	expect("a logged AID that is revoked", fresh, bot.AID, key, aip.AgentRevoked)
}
