package console_test

import (
	"slices"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/issuertest"
)

const namesInRows = `<td class="main"><div><b>([^<]*)</b>`

func TestWhoHasAccess(t *testing.T) {
	s := newSite(t)
	b := s.signIn(s.Admin)
	lists := func(t *testing.T, path string, want ...string) {
		t.Helper()
		if got := b.get("/console/" + path).want(200).all(namesInRows); !slices.Equal(got, want) {
			t.Errorf("%s lists %q, want %q", path, got, want)
		}
	}

	t.Run("a leaked credential leads to its agents", func(t *testing.T) {
		leaked := s.credential(api.Grant{Name: "CI 100%", Role: api.RoleRegistrar, AgentPrefix: "ci-", Capabilities: []string{"deploy"}})
		s.credential(api.Grant{Name: "CI 1000", Role: api.RoleReader, ExpiresAt: s.Now().Add(time.Minute)})
		s.register("ci-other", aip.Description{})
		thief := must(client.New(s.URL, client.WithCredential(leaked.Secret)))
		must(thief.Register(t.Context(), coretest.NewHolder("ci-planted").Registration(), nil))
		lists(t, "credentials", "CI 1000", "CI 100%", "admin")
		lists(t, "credentials?search=ci+100%25", "CI 100%")
		page := b.get("/console/credentials").want(200, "ids ci-*", "at most deploy", ">1 agent<").lacks(leaked.Secret)
		page.click(`id="revoke-`+leaked.ID+`"`).want(200, "It has registered 1 agent").confirm().want(200, "no longer works").
			click(`id="its-agents"`).want(200, ">ci-planted<").lacks("ci-other")
		if _, err := thief.Stats(t.Context()); err == nil {
			t.Error("the credential still works")
		}
		s.Advance(time.Minute)
		lists(t, "credentials", "admin")
		lists(t, "credentials?ended=1", "CI 1000", "CI 100%")
		b.get("/console/credentials?done=admin").want(200).lacks("no longer works")
		b.get("/console/credentials/admin/revoke").want(200, "signs you out").confirm().want(409, "last admin credential")
	})

	t.Run("a login ends alone, or with its rule", func(t *testing.T) {
		b.get("/console/people").want(200, "Nobody is signed in")
		provider := issuertest.New(t, s.URL, s.Now)
		rule := provider.Rule("corp")
		rule.Workload = ""
		rule.Grants = api.GrantsOperator
		rule.Role = api.RoleReader
		must(s.api.AddTrustRule(t.Context(), rule))
		login := func(subject string) *api.Credential {
			return must(s.api.Login(t.Context(), api.Login{Rule: "corp", IdentityToken: provider.Token(issuertest.Members{"sub": subject})}))
		}
		first, second := login("first"), login("second")
		lists(t, "people", second.Name, first.Name)
		lists(t, "credentials", "admin")
		b.get("/console/people").click(`id="revoke-`+first.ID+`"`).want(200, "can sign in again").confirm().want(200, "<h1>People")
		lists(t, "people", second.Name)

		stale := b.get("/console/rules").want(200, provider.URL, "People sign in as reader", "/tenant = &#34;acme&#34;").click(`id="delete-corp"`)
		must(s.api.DeleteTrustRule(t.Context(), "corp"))
		must(s.api.AddTrustRule(t.Context(), rule))
		lists(t, "people", login("third").Name)
		stale.confirm().want(409, "has changed").confirm().want(200, "The rule is deleted", "No trust rules yet")
		lists(t, "people")
	})

	t.Run("a user is found and revoked", func(t *testing.T) {
		b.get("/console/users").want(200, "No users yet")
		user := must(s.api.Enrol(t.Context(), "Leaver@example.com", coretest.NewHolder("").Key.Public()))
		must(s.api.Enrol(t.Context(), "stayer@example.com", coretest.NewHolder("").Key.Public()))
		lists(t, "users?search="+user.UserRef, user.ID)
		b.get("/console/users?search=lEAV").lacks("stayer").click(`id="revoke-`+user.UserRef+`"`).
			confirm("reason", "left").want(200, user.ID, ">revoked<").lacks(">active<")
		b.get("/console/users?search=stayer").want(200, ">active<")
		b.get("/console/revocations").want(200, user.UserRef, "left")
		b.get("/console/users/usr_0/revoke").want(404, "No user")
	})
}
