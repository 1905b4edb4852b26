package agents_test

import (
	"encoding/json"
	"slices"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

// giveOldKeys gives an agent a history of n retired keys before its own, in the row, as the first release kept them.
func giveOldKeys(r *coretest.Replica, h coretest.Holder, n int) (thumbprints []string) {
	var history []api.AgentKey
	for range n {
		key := coretest.NewHolder(h.ID).Public
		thumbprints = append(thumbprints, key.Thumbprint())
		history = append(history, api.AgentKey{Thumbprint: key.Thumbprint(), PublicKey: key.JWK(),
			Status: aip.StatusRetired, ValidFrom: h.Record.KeyHistory[0].ValidFrom})
	}
	keys, err := json.Marshal(append(history, h.Record.KeyHistory...))
	r.OK(err)
	r.SQL(`WITH claims AS (INSERT INTO agent_keys
			SELECT k ->> 'thumbprint', $1, true FROM json_array_elements($2::text::json) k ON CONFLICT DO NOTHING)
		UPDATE agents SET keys = $2 WHERE id = $1`, h.ID, string(keys))
	return thumbprints
}

func TestALongKeyHistory(t *testing.T) {
	t.Parallel()
	const n = 8760
	ctx := t.Context()
	r := coretest.New(t)
	h, next := r.NewAgent("hourly"), coretest.NewHolder("hourly")
	old := giveOldKeys(r, h, n)
	r.Done(r.RotateAs(h, next))

	var size int
	r.OK(r.DB().QueryRow(ctx, `SELECT octet_length(keys) FROM agents`).Scan(&size))
	if size > 1000 {
		t.Fatalf("each token request reads %d bytes of keys", size)
	}
	record := r.Record(h.ID)
	r.Is("older keys", record.OlderKeys, n+2-32)
	r.Is("keys in the record", len(record.KeyHistory), 32)
	found, err := r.Agents(ctx, api.AgentFilter{}, api.Page{Limit: 1})
	r.OK(err)
	r.Is("the first key in a search", found.Agents[0].KeyHistory[0].Thumbprint, old[n-30])
	owner, err := r.KeyOwner(ctx, old[0])
	r.OK(err)
	isOldest := func(key api.AgentKey) bool { return key.Thumbprint == old[0] }
	r.Is("a lookup by the oldest key shows it", slices.ContainsFunc(owner.Agent.KeyHistory, isOldest), true)

	history := func(cursor string) (keys []api.AgentKey) {
		for {
			page, err := r.AgentKeys(ctx, h.ID, api.Page{Limit: 973, Cursor: cursor})
			r.OK(err)
			keys = append(keys, page.Keys...)
			if page.NextCursor == "" {
				return keys
			}
			cursor = page.NextCursor
		}
	}
	all := slices.Concat(old, []string{h.Thumbprint(), next.Thumbprint()})
	keys := history("")
	r.Is("keys in the history", len(keys), len(all))
	for i, key := range keys {
		r.Is("a key's place", key.Thumbprint, all[i])
	}
	r.Is("keys after the largest cursor", history("9223372036854775807"), "[]")

	// Every later key is rewritten in one transaction, which a slow machine with the race detector must finish in time.
	const stolen = n - 100
	r.End(api.RevokeAgentKey, old[stolen])
	r.Refused(coretest.Err(r.AskToken(next)), registry.Unauthenticated, "invalid_client", "suspended")
	r.Is("entries: the one named, and the two that verified", len(r.List(registry.FullList).AgentKeys), 3)
	for i, key := range history("") {
		r.Is("revoked", key.Status == aip.StatusRevoked, i >= stolen)
	}
	clean := coretest.NewHolder(h.ID)
	r.Done(r.SetKey(clean, nil))
	r.End(api.RevokeAgentKey, old[stolen-100]) // it stops at the first that is revoked
	r.Done(r.AskToken(clean))
}
