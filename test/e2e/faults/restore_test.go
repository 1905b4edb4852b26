//go:build e2e

package faults

import (
	"bytes"
	"crypto"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/harness"
)

// backUp dumps the database under load. It returns the agents that the dump is sure to hold, and ends the load.
func (s *site) backUp() map[string]api.Agent {
	s.t.Helper()
	safe := s.agentsSoFar()
	s.mustRun(s.documented("registry backup") + `cp "$REGISTRY_DATA_DIR/master.key" .`)
	s.progress()
	s.stopLoad()
	s.revoke(0, s.enrol(0, loadPrefix+"last").AgentID) // so that the first replica has heard of every other revocation
	return safe
}

// lose leaves nothing but the backup's files, and puts the master key in place. db is nil for the private database.
func (s *site) lose(db *postgres, next string) {
	s.t.Helper()
	s.stopReplicas()
	s.mustRun(`rm -r "$REGISTRY_DATA_DIR"; mkdir "$REGISTRY_DATA_DIR"; cp master.key "$REGISTRY_DATA_DIR"`)
	if db != nil {
		db.exec("CREATE DATABASE " + next)
		s.databaseURL = databaseURL(next, db.address)
	}
}

// expectListed checks that every entry of the saved list is served, as it was saved.
func (s *site) expectListed() {
	s.t.Helper()
	var served aip.Revocations
	served.Apply(persist(s.t, "the list", func() (*aip.List, error) { return fetchList(s.t.Context(), s.replicas[0].URL) }))
	saved := s.saved()
	for entry := range saved.All() {
		if got, _ := served.Find(entry.EntryID); got != entry {
			s.t.Errorf("the saved entry %+v is now %+v", entry, got)
		}
	}
}

func (s *site) expectVerdict(aid []byte, want aip.Code) {
	s.t.Helper()
	harness.Eventually(s.t, "the verdict "+string(want), func() error {
		if _, err := s.verifier.VerifyAID(s.t.Context(), aid); !errors.Is(err, want) {
			return errors.Join(errors.New("it is another"), err)
		}
		return nil
	})
}

func TestBackupAndRestore(t *testing.T) {
	t.Run("two replicas", func(t *testing.T) {
		db := newPostgres(t)
		restoreAgents(newSite(newFleet(t, []string{db.url(), db.url()}), db.url()), db)
	})
	t.Run("private database", func(t *testing.T) { restoreAgents(newSite(newFleet(t, []string{""}), ""), nil) })
}

func restoreAgents(s *site, db *postgres) {
	t, ctx, c := s.t, s.t.Context(), s.client(0)
	keys, agents := map[string]crypto.Signer{}, map[string]*client.Registered{}
	fates := []string{"untouched", "renewed", "revoked", "suspended", "corrected", "key-revoked"}
	enrol := func(prefix string) {
		for _, fate := range fates {
			id := prefix + fate
			keys[id] = newKey()
			agents[id] = try(register(ctx, c, id, keys[id])).must(t)
		}
	}
	enrol("old-")
	leaked := try(c.CreateCredential(ctx, api.Grant{Name: "leaked", Role: api.RoleAdmin})).must(t)
	safe := s.backUp()
	enrol("new-")
	narrow := api.Correction{Capabilities: &[]string{"read"}}
	for _, prefix := range []string{"old-", "new-"} {
		try(c.Revoke(ctx, api.Revoke{Type: api.RevokeAgent, Target: prefix + "revoked", Reason: "private_key_compromise"})).must(t)
		try(c.SuspendAgent(ctx, prefix+"suspended", "")).must(t)
		try(c.CorrectAgent(ctx, prefix+"corrected", narrow)).must(t)
		try(c.Revoke(ctx, api.Revoke{Type: api.RevokeAgentKey, Target: agents[prefix+"key-revoked"].Thumbprint})).must(t)
	}
	renewed := try(c.RenewAgent(ctx, "old-renewed")).must(t)
	for _, kind := range []string{api.RevokeToken, api.RevokeSession} {
		try(c.Revoke(ctx, api.Revoke{Type: kind, Target: harness.Target(kind)})).must(t)
	}
	try(c.RevokeCredential(ctx, leaked.ID)).must(t)
	s.export()
	// Verifiers hold a later version than the saved one.
	try(c.Revoke(ctx, api.Revoke{Type: api.RevokeSession, Target: harness.Target(api.RevokeSession, "after the list")})).must(t)

	s.mustRun(s.documented("registry restore --check"))
	s.lose(db, "restored")
	s.mustRun(s.documented("registry restore --dump"))
	s.resume(safe)
	s.expectListed()
	_, err := s.client(0, client.WithCredential(leaked.Secret)).Stats(ctx)
	wantRefusal(t, "a credential that was revoked after the backup", err, "invalid_credential")
	s.progress()
	s.stopLoad()
	c = s.client(0)

	for fate, want := range map[string]api.AgentStatus{"untouched": api.AgentActive, "revoked": api.AgentRevoked,
		"suspended": api.AgentSuspended, "corrected": api.AgentSuspended, "key-revoked": api.AgentSuspended} {
		id := "old-" + fate
		agent := try(c.Agent(ctx, id)).must(t)
		_, err := c.As(id, keys[id]).Token(ctx, client.TokenRequest{Audience: audience})
		if agent.Status != want || (err == nil) != (want == api.AgentActive) || !bytes.Equal(agent.AID, agents[id].AID) {
			t.Errorf("%s is %s with the AID %s, and asking for a token gives: %v", id, agent.Status, agent.AID, err)
		}
		if want != api.AgentActive {
			_, err = register(ctx, c, "new-"+fate, newKey())
			wantRefusal(t, "the id of the lost agent new-"+fate, err, "agent_id_taken")
			s.expectVerdict(agents["new-"+fate].AID, map[bool]aip.Code{true: aip.KeyRevoked, false: aip.AgentRevoked}[fate == "key-revoked"])
		}
	}
	for _, id := range []string{"old-key-revoked", "new-key-revoked"} {
		_, err = register(ctx, c, "another-id", keys[id])
		wantRefusal(t, "registering the key of "+id, err, "key_taken")
		_, err = c.RotateAgentKey(ctx, "old-untouched", keys[id].Public())
		wantRefusal(t, "rotating to the key of "+id, err, "key_taken")
	}

	// The manual's remedies.
	try(c.CorrectAgent(ctx, "old-corrected", narrow)).must(t)
	try(c.RotateAgentKey(ctx, "old-key-revoked", newKey().Public())).must(t)
	for _, id := range []string{"old-corrected", "old-key-revoked"} {
		if agent := try(c.ReinstateAgent(ctx, id, "")).must(t); agent.Status != api.AgentActive {
			t.Errorf("%s is still %s", id, agent.Status)
		}
	}
	try(register(ctx, c, "new-renewed", keys["new-renewed"])).must(t)
	try(s.replicas[0].Ctl(t, "revoke", "agent", "new-untouched", "--lost", "--yes").Output()).must(t)
	s.expectVerdict(agents["new-untouched"].AID, aip.AgentRevoked)
	_, err = register(ctx, c, "new-untouched", newKey())
	wantRefusal(t, "the id of a lost agent that was revoked since", err, "agent_id_taken")

	// A correction must also supersede a revision that the backup never saw.
	try(c.CorrectAgent(ctx, "old-renewed", narrow)).must(t)
	s.expectVerdict(renewed.AID, aip.AIDSuperseded)
	s.startLoad()
	s.check()
}

func TestRestoreTwice(t *testing.T) {
	db := newPostgres(t)
	s := newSite(newFleet(t, []string{db.url(), db.url()}), db.url())
	safe := s.backUp()
	s.export()
	// The second time, the replicas have served versions that the files know nothing of.
	for _, database := range []string{"first", "second"} {
		s.lose(db, database)
		s.mustRun(s.documented("registry restore --dump"))
		s.mustRefuse(s.documented("registry restore --dump"), "already holds a registry")
		s.mustRun("registry restore --revocations revocations.json --jwks jwks.json")
		s.resume(safe)
		s.expectListed()
		s.check()
	}
}

func TestRestoreRefusals(t *testing.T) {
	db := newPostgres(t)
	s := newSite(newFleet(t, []string{db.url(), db.url()}, "--revocations-ttl", "2s"), db.url())
	safe := s.backUp()
	s.mustRefuse(s.documented("registry backup"), "name a new file")
	save := func(name, url string) []byte {
		body := persist(t, url, func() ([]byte, error) { return get(t.Context(), url) })
		must(t, os.WriteFile(filepath.Join(s.dir, name), body, 0o600))
		return body
	}
	list := save("revocations.json", s.replicas[0].URL+"/v1/revocations")
	save("jwks.json", s.replicas[0].URL+"/v1/jwks")
	save("delta.json", s.replicas[0].URL+"/v1/revocations?since=999999")
	must(t, os.WriteFile(filepath.Join(s.dir, "forged.json"), bytes.Replace(list, []byte(loadPrefix+"last"), []byte("someone-else"), 1), 0o600))
	var foreign *harness.Registry
	for _, issuer := range []string{"127.0.0.1", "other.example.com"} {
		db.exec(`CREATE DATABASE "` + issuer + `"`)
		foreign = harness.Serve(t, t.TempDir(), "--database-url", databaseURL(issuer, db.address), "--issuer", issuer)
		save(issuer+".json", foreign.URL+"/v1/revocations")
		save(issuer+".jwks", foreign.URL+"/v1/jwks")
		foreign.Stop()
	}
	// A serve that wrongly starts must not hang the test.
	serve := "timeout 30 registry serve --listen " + harness.FreeAddress(t)

	s.lose(db, "restored")
	s.mustRefuse("head -c 9000 agentroot.dump >half.dump; registry restore --dump half.dump --revocations revocations.json", "Nothing was loaded")
	s.mustRefuse(serve, "its database is gone or empty") // and leaves its tables, which must not be in the dump's way
	s.mustRefuse("registry restore --dump agentroot.dump --revocations delta.json", "is a delta")
	for args, cause := range map[string]string{
		"forged.json":                          "changed after signing",
		"jwks.json":                            "is refused",
		"127.0.0.1.json":                       "the backup does not know",
		"127.0.0.1.json --jwks 127.0.0.1.jwks": "another registry's",
		"other.example.com.json --jwks other.example.com.jwks":                  "from the issuer",
		"revocations.json --master-key-file " + foreign.DataDir + "/master.key": "is not the master key",
	} {
		s.mustRefuse("registry restore --revocations "+args, cause)
	}
	s.mustRefuse(serve, "comes from a backup")

	keys := try(aip.ParseKeySet(try(os.ReadFile(filepath.Join(s.dir, "jwks.json"))).must(t))).must(t)
	harness.Eventually(t, "the saved list to expire", func() error {
		if _, err := (aip.Trust{Keys: keys}).VerifyList(list, time.Now()); !errors.Is(err, aip.ListExpired) {
			return errors.New("it is still valid")
		}
		return nil
	})
	s.mustRun("registry restore --revocations revocations.json --keep-credentials")
	s.resume(safe) // with the admin credential from before
	s.expectListed()
	s.check()
}
