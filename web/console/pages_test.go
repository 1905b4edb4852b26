package console_test

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/pgtest"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestPeoplesTextStaysText(t *testing.T) {
	const markup, hostile = `"'><blink>`, `"'><blink>` + "\u202e\x1b"
	s := newSite(t)
	s.register("bot", aip.Description{Name: hostile, Summary: hostile, Operator: hostile, Metadata: must(strictjson.Marshal(map[string]string{hostile: hostile}))}, "<blink>")
	must(s.api.Revoke(t.Context(), api.Revoke{Type: api.RevokeSession, Target: harness.Target(api.RevokeSession), Reason: hostile}))
	must(s.database().Exec(t.Context(), `UPDATE revocations SET target = $1`, markup+"\u202e")) // the first release took any word
	must(s.api.RevokeKey(t.Context(), api.RevokeKey{Kid: s.kids("token", "pending")[0], Reason: hostile}))
	b := s.signIn(s.credential(api.Grant{Name: hostile, Role: api.RoleAdmin}).Secret)
	must(s.api.CorrectAgent(t.Context(), "bot", api.Correction{Description: new(hostile + "2"), Metadata: []byte(`{}`)}))
	b.post("/console/agents/bot/suspend", "reason", hostile).want(200)
	for _, path := range []string{"", "agents", "agents/bot", "agents/bot/reinstate", "keys", "revocations", "audit", "credentials",
		"bulk/revoke?search=" + url.QueryEscape(hostile), "agents/" + url.PathEscape(hostile)} {
		r := b.get("/console/"+path).lacks("<blink", "\u202e", "\x1b")
		if path != "" && strings.Count(r.body, "&lt;blink&gt;") < 2 { // one is the name of the credential
			t.Errorf("%s does not show the text:\n%s", path, r.body)
		}
		if policy := r.Header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none';") || strings.Contains(policy, "unsafe") ||
			!strings.Contains(policy, "frame-ancestors 'none'") || r.Header.Get("Cache-Control") != "no-store" {
			t.Errorf("%s has the headers %v", path, r.Header)
		}
	}
	for _, query := range []string{"agents?prefix=", "agents?operator=", "agents?search=", "workloads?search=", "users?search=", "credentials?search=",
		"audit?actor=agent:", "keys?done=", "sign-in?next="} {
		b.get("/console/" + query + url.QueryEscape(markup)).want(200).lacks("<blink")
	}
}

func TestBadAddressesGetAPageWithTheRemedy(t *testing.T) {
	s := newSite(t)
	b := s.signIn(s.Admin)
	for _, c := range []struct {
		path   string
		status int
		text   string
	}{
		{"no/such/page", 404, `href="../../static/base.css`}, {"static/..%2Ftemplates%2Faudit.html", 404, "no such page"}, {"?span=1y", 404, "no such page"},
		{"agents/nobody", 404, "<code>registryctl agents list</code>"}, {"agents/nobody/revoke", 404, "No agent"}, {"keys/nothing/rotate", 404, "No signing key"},
		{"agents/%00", 400, "UTF-8"}, {"agents?prefix=%00", 400, "UTF-8"}, {"audit?actor=%ff", 400, "UTF-8"}, {"agents?prefix=%", 400, "percent-encoded"},
		{"agents?status=odd", 400, "must be active"}, {"audit?until=soon", 400, "<code>until</code> must be a date"}, {"revocations?cursor=x", 400, "Cursor"},
		{"revocations?kind=x", 400, "not a kind"}, {"workloads?cursor=%25", 400, "Cursor"}, {"workloads/a/allow", 409, "not revoked"},
	} {
		b.get("/console/"+c.path).want(c.status, c.text, "· request <code>")
	}
}

func TestEmptyStatesCountsSearchAndPaging(t *testing.T) {
	s := newSite(t, func(o *registrytest.Options) { o.Registry.AIDTTL = 10 * 24 * time.Hour })
	b := s.signIn(s.Admin)
	b.get("/console/").want(200, "registryctl agents register")
	b.get("/console/agents").want(200, "registryctl agents register")
	b.get("/console/revocations").want(200, "registryctl revoke")

	var ids []string
	for i := range 53 {
		ids = append(ids, fmt.Sprintf("bot-%02d", i))
		s.register(ids[i], aip.Description{})
	}
	s.register("other", aip.Description{Operator: "example.com"})
	must(s.api.Revoke(t.Context(), api.Revoke{Type: api.RevokeAgents, Prefix: "bot-"}))
	b.await("/console/?span=24h", "53 agents revoked in the last 24 hours").want(200, "54 agents registered",
		"Active agents</span><b>1<", "Revoked</span><b>53<", ">other</a>", "in 10 days").lacks("bot-")

	const agents = `href="\./agents/([^"]*)"`
	for _, path := range []string{"agents?prefix=BOT", "agents?search=OT-&count=all", "agents?status=revoked", "revocations", "audit?type=agent.revoked"} {
		first := b.get("/console/" + path)
		if strings.HasPrefix(path, "agents") {
			first.want(200, "<b>53 agents</b>")
		}
		second := first.click(`rel="next"`).want(200, "First page").lacks(`rel="next"`)
		if got := append(first.all(agents), second.all(agents)...); !slices.Equal(slices.Sorted(slices.Values(got)), ids) {
			t.Errorf("%s lists %v", path, got)
		}
	}
	today := must(s.Registry.Events(t.Context(), api.EventFilter{Agent: "other"}, api.Page{Limit: 1})).Events[0].Time.Format(time.DateOnly)
	for _, path := range []string{"agents?operator=example.com", "audit?agent=OTHER&since=" + today + "&until=" + today} {
		if got := b.get("/console/" + path).all(agents); !slices.Equal(got, []string{"other"}) {
			t.Errorf("%s lists %v", path, got)
		}
	}
	b.get("/console/audit?until=2001-01-01").want(200, "No event matches")
}

func TestAnEditedDatabaseFailsTheProof(t *testing.T) {
	s := newSite(t)
	for _, id := range []string{"entry", "aid", "junk", "reworded", "erased"} {
		s.register(id, aip.Description{Name: "honest"})
	}
	for _, id := range []string{"reworded", "erased"} {
		must(s.api.CorrectAgent(t.Context(), id, api.Correction{Name: new("sly")}))
	}
	b := s.signIn(s.Admin)
	b.get("/console/agents/erased").want(200, ">included<")
	must(s.database().Exec(t.Context(), `SET session_replication_role = replica;
		UPDATE journal SET address = 'elsewhere' WHERE subject = 'entry';
		UPDATE journal SET changes = replace(changes, 'sly', 'shy') WHERE subject = 'reworded';
		UPDATE journal SET changes = '' WHERE subject = 'erased';
		UPDATE agents SET aid = convert_to(replace(convert_from(aid, 'UTF8'), 'honest', 'edited'), 'UTF8') WHERE id = 'aid';
		UPDATE agents SET aid = 'junk' WHERE id = 'junk'`))
	for _, id := range []string{"entry", "reworded", "erased"} {
		b.get("/console/agents/"+id).want(200, "does not lead from entry").lacks(">included<")
	}
	b.get("/console/agents/aid").want(200, "does not record this AID").lacks(">included<")
	b.get("/console/agents").want(200, ">junk</a>")
	b.get("/console/agents/junk").want(200, "unreadable").lacks(">included<", "nothing to prove").click(`id="revoke"`).confirm().want(200, "is revoked")
}

func TestTheDatabaseGoesAwayAndComesBack(t *testing.T) {
	s := newSite(t)
	b := s.signIn(s.Admin)
	outside, name := must(pgx.Connect(t.Context(), pgtest.URL(t))), must(pgx.ParseConfig(s.Options.DatabaseURL)).Database
	defer outside.Close(t.Context())
	must(outside.Exec(t.Context(), "ALTER DATABASE "+name+" ALLOW_CONNECTIONS false"))
	must(outside.Exec(t.Context(), "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $1", name))
	if r := b.await("/console/agents", "cannot reach").want(503, "This replica is unhealthy"); r.Header.Get("Refresh") == "" {
		t.Error("the page does not try again")
	}
	b.get("/").want(200, "This replica is unhealthy")
	b.post("/console/sign-in", "secret", s.Admin).want(503, signInForm)
	must(outside.Exec(t.Context(), "ALTER DATABASE "+name+" ALLOW_CONNECTIONS true"))
	b.await("/console/", "<h1>Overview")
}

func TestAnAgentIsRevokedWithTheSignerDown(t *testing.T) {
	config := hsmtest.Token(t)
	token := must(hsm.OpenToken(config))
	t.Cleanup(func() { token.Close() })
	s := newSite(t, func(o *registrytest.Options) { o.Registry.Token, o.Registry.Signer = token, api.SignerPKCS11 })
	s.register("bot", aip.Description{})
	// Its AID is due to be signed again, which a lookup cannot do now.
	must(s.database().Exec(t.Context(), `INSERT INTO tickets VALUES ('lease:resign', 'a busy replica', now() + '1 hour')`))
	must(s.api.RevokeKey(t.Context(), api.RevokeKey{Kid: s.kids("root", "active")[0], Reason: "leaked"}))
	b := s.signIn(s.Admin)
	defer hsmtest.Remove(t, config)()
	b.await("/console/", "This replica is degraded").want(200, "A signing key cannot sign")
	b.get("/console/agents/bot").click(`id="revoke"`).confirm().want(200, "no list with it could be signed yet")
	s.wantStatus("bot", api.AgentRevoked)
}
