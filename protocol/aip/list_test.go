package aip

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

func sampleList(since *int64, entries ...Revocation) List {
	l := List{Issuer: "example.com", Version: 5, LastUpdated: noon, Since: since, IssuedAt: noon, ExpiresAt: noon.Add(time.Minute)}
	for _, r := range entries {
		l.Add(r)
	}
	return l
}

func TestListOnTheWire(t *testing.T) {
	for array, member := range map[ListName]string{
		RevokedAgents: "agent_id", RevokedTokens: "nonce", RevokedSessions: "session_id", RevokedAgentKeys: "thumbprint",
		RevokedKeys: "kid", RevokedDelegations: "delegation_id", RevokedUsers: "user_ref", SupersededAIDs: "agent_id",
	} {
		document := must(sampleList(nil, revoked(array, "x")).Sign(rootKey.Signer))
		if text := string(document); !strings.Contains(text, `"`+string(array)+`":[{`) || !strings.Contains(text, `"`+member+`":"x"`) || strings.Count(text, "[]") != 7 {
			t.Errorf("%s: got %s", array, text)
		}
		list := must(trusting().VerifyList(document, noon))
		if got := slices.Collect(list.All()); !slices.Equal(got, []Revocation{revoked(array, "x")}) || list.KeyID != rootKey.Public.Thumbprint() {
			t.Errorf("%s: read back %v", array, got)
		}
	}
}

func TestVerifyList(t *testing.T) {
	full := must(sampleList(nil, revoked(RevokedAgents, "bob")).Sign(rootKey.Signer))
	delta := must(sampleList(new(int64(0))).Sign(rootKey.Signer))
	for name, c := range map[string]struct {
		document []byte
		want     error
	}{
		"a delta since 0": {delta, nil},
		"spaced":          {edited(full, "{", "{\r\n "), nil},
		"entry changed":   {edited(full, `"bob"`, `"ann"`), SignatureInvalid},
		"version changed": {edited(full, `"version":5`, `"version":6`), SignatureInvalid},
		"member added":    {edited(full, "{", `{"removed":{},`), SignatureInvalid},
		"array repeated":  {edited(full, `"version"`, `"revoked_agents":[],"version"`), SignatureInvalid},
		"delta as full":   {edited(delta, `"since":0,`, ""), SignatureInvalid},
		"full as delta":   {edited(full, "{", `{"since":0,`), SignatureInvalid},
		"unsigned":        {edited(full, `"signature"`, `"x"`), SignatureInvalid},
		"token key":       {must(sampleList(nil).Sign(tokenKey.Signer)), SignatureInvalid},
		"stranger":        {must(sampleList(nil).Sign(agentKey.Signer)), KeyUnknown},
	} {
		list, err := trusting().VerifyList(c.document, noon)
		if wantError(t, name, err, c.want); (list == nil) != (c.want != nil) {
			t.Errorf("%s: got the list %v", name, list)
		}
	}
	list, err := trusting().VerifyList(full, noon.Add(time.Minute))
	if wantError(t, "expired", err, ListExpired); list == nil {
		t.Error("an expired list was not returned")
	}
}

func TestAppliesTo(t *testing.T) {
	full, delta := sampleList(nil), sampleList(new(int64(3)))
	for held := range int64(8) {
		if full.AppliesTo(held) != (held <= 5) || delta.AppliesTo(held) != (held >= 3 && held <= 5) {
			t.Errorf("at %d: the full list %v, the delta %v", held, full.AppliesTo(held), delta.AppliesTo(held))
		}
	}
}

func TestDelegationEntryMatchesItsIssuer(t *testing.T) {
	own := revoked(RevokedDelegations, "d")
	own.UserRef = "u"
	var set Revocations
	set.Apply(must(trusting().VerifyList(must(sampleList(nil, own).Sign(rootKey.Signer)), noon)))
	wantError(t, "the issuer's", set.CheckDelegation("d", "u"), TokenRevoked)
	wantError(t, "another's with that id", set.CheckDelegation("d", "v"), nil)
}

// Any full list, plus any chain of deltas that applies to it, equals the last full list.
func TestDeltasAddUp(t *testing.T) {
	for seed := range uint64(10) {
		random := rand.New(rand.NewPCG(seed, 0))
		var (
			truth   Revocations
			touched []Revocation
			states  = [][]Revocation{nil}
		)
		for version := range 30 {
			r := revoked(arrays[random.IntN(len(arrays))].name, []string{"a", "A"}[random.IntN(2)])
			r.Reason = strconv.Itoa(version)
			if truth.Put(r); random.IntN(3) == 0 {
				truth.Remove(r.EntryID)
			}
			touched, states = append(touched, r), append(states, truth.All())
		}
		var held Revocations
		held.Put(revoked(RevokedAgents, "left over"))
		apply := func(l List) { held.Apply(must(trusting().VerifyList(must(l.Sign(rootKey.Signer)), noon))) }
		version := random.IntN(20)
		for apply(sampleList(nil, states[version]...)); version < 30; {
			since := random.IntN(version + 1)
			version = min(version+random.IntN(5), 30)
			delta := sampleList(new(int64(since)))
			delta.Removed = &Entries{}
			for _, r := range touched[since:version] {
				if i := slices.IndexFunc(states[version], func(live Revocation) bool { return live.Fold() == r.Fold() }); i >= 0 {
					delta.Add(states[version][i])
				} else {
					delta.Removed.Add(r)
				}
			}
			if apply(delta); !slices.Equal(held.All(), states[version]) {
				t.Fatalf("seed %d, version %d: holds %v, want %v", seed, version, held.All(), states[version])
			}
		}
	}
}

func TestCloneIsIndependent(t *testing.T) {
	r := revoked(RevokedAgents, "ann")
	set := trusting(r).Revocations
	clone := set.Clone()
	if set.Remove(r.EntryID); set.Len() != 0 || clone.Len() != 1 {
		t.Errorf("the set holds %v, and its clone %v", set.All(), clone.All())
	}
}

func TestCheckSeesAWholeDelta(t *testing.T) {
	reasons := []Revocation{revoked(RevokedAgents, "ann"), revoked(RevokedSessions, "s")}
	set := trusting(reasons[0]).Revocations
	var writer sync.WaitGroup
	defer writer.Wait()
	writer.Go(func() {
		for i := range 2000 {
			delta := sampleList(new(int64(0)), reasons[(i+1)%2])
			delta.Removed = &Entries{}
			delta.Removed.Add(reasons[i%2])
			set.Apply(&delta)
		}
	})
	for range 2000 {
		if set.CheckToken(sampleToken()) == nil {
			t.Fatal("a token that is revoked at every version passed")
		}
	}
}

func FuzzVerifyList(f *testing.F) {
	want := []Revocation{revoked(RevokedAgents, "bob")}
	f.Add(must(sampleList(nil, want...).Sign(rootKey.Signer)))
	f.Fuzz(func(t *testing.T, document []byte) {
		if l, err := trusting().VerifyList(document, noon); err == nil && (l.Version != 5 || l.Since != nil || !slices.Equal(slices.Collect(l.All()), want)) {
			t.Fatalf("%s passed", document)
		}
	})
}
