package agents_test

import (
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
	"github.com/agentroot/agentroot/test/coretest"
)

// peacRefuses demands that verdict on a request which h signs, and which claims the capability search.
func peacRefuses(r *coretest.Replica, h coretest.Holder, want peac.Code) {
	r.T.Helper()
	request := peac.Request{Method: http.MethodGet, URL: "https://publisher.example/find?q=1"}
	evidence := peac.Evidence{AgentID: h.ID, Capabilities: []string{"search"}}
	header, err := peac.Signer{Key: h.Key, Issuer: r.Options.PublicURL, Evidence: evidence}.Sign(request, r.Now())
	r.OK(err)
	request.Header = header
	if _, err := r.VerifyPEAC(r.T.Context(), request); !errors.Is(err, want) {
		r.T.Errorf("a request of %s: got %v, want %s", h.ID, err, want)
	}
}

// peacDirectory returns the kid and status of each key in an agent's directory.
func peacDirectory(r *coretest.Replica, id string) (keys []string) {
	r.T.Helper()
	directory, err := r.KeyDirectory(r.T.Context(), id)
	r.OK(err)
	for _, key := range directory.Keys.Keys {
		keys = append(keys, key.Kid+" "+string(key.Status))
	}
	return keys
}

func TestTheListOutranksARow(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	corrected, revoked := r.NewAgent("corrected", "search", "index"), r.NewAgent("revoked", "search")
	r.Done(r.Correct(t.Context(), r.Admin, corrected.ID, api.Correction{Capabilities: &[]string{"index"}}))
	r.End(api.RevokeAgent, revoked.ID)
	r.SQL(`UPDATE agents SET aid = $1 WHERE id = 'corrected'`, []byte(corrected.Record.AID))
	r.SQL(`UPDATE agents SET status = 'active' WHERE id = 'revoked'`)

	peacRefuses(r, corrected, peac.DirectoryUnavailable)
	peacRefuses(r, revoked, peac.KeyRevoked)
	r.Is("the directory of a superseded AID", peacDirectory(r, corrected.ID), "[]")
	r.Is("the directory of a revoked agent", peacDirectory(r, revoked.ID), "[]")
}

func TestDirectoriesHoldOnlyKeysThatVerify(t *testing.T) {
	t.Parallel()
	r := coretest.New(t, func(o *coretest.Options) { o.AIDTTL = 3 * time.Hour })
	const id = "bot:a"
	old, next := r.NewAgent(id, "search"), coretest.NewHolder(id, aip.P256)
	want := func(what string, keys ...string) {
		t.Helper()
		r.Is(what, peacDirectory(r, id), keys)
	}
	want("registered", old.Thumbprint()+" active")
	r.Done(r.SetKey(next, nil))
	want("rotated", next.Thumbprint()+" active", old.Thumbprint()+" deprecated")
	r.Advance(peac.KeyGrace)
	want("an hour later", next.Thumbprint()+" active")
	r.Done(r.Suspend(t.Context(), r.Admin, id, ""))
	want("suspended")
	r.Done(r.Reinstate(t.Context(), r.Admin, id, ""))
	r.Advance(2 * time.Hour)
	want("expired")
	peacRefuses(r, next, peac.KeyExpired)
	r.Done(r.Renew(t.Context(), r.Admin, id))
	want("renewed", next.Thumbprint()+" active")
	r.End(api.RevokeAgent, id)
	want("revoked")
}

func TestRecordsAndVerdictsCarryTheSPIFFEID(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	const want = "spiffe://registry.test/agent/a_40b"
	token := r.Token(r.NewAgent("a@b"))
	record := r.Record("a@b")
	r.Is("in the record", record.SPIFFEID, want)
	for what, req := range map[string]api.Verify{"an AID": {AID: record.AID}, "a token": {Token: token, Audience: coretest.Audience}} {
		verdict, err := r.Verify(t.Context(), req)
		r.OK(err)
		r.Is("in the verdict on "+what, verdict.SPIFFEID, want)
	}
}
