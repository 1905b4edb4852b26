package access_test

import (
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestEnrolment(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	r := coretest.New(t)
	request := func(id string, key any) api.Enrolment {
		text, _ := json.Marshal(key)
		return api.Enrolment{ID: id, PublicKey: text}
	}
	user, other := coretest.NewHolder("User@example.com"), coretest.NewHolder("other")
	inHex := hex.EncodeToString(user.Key.Public().(ed25519.PublicKey))
	enrolled, created, err := r.Enrol(ctx, r.Admin, request(user.ID, inHex))
	r.OK(err)
	r.Is("created, and the key", []any{created, enrolled.Thumbprint}, []any{true, user.Thumbprint()})
	for _, key := range []any{strings.ToUpper(inHex) + "\r\n", user.Public.PEM(), user.Public.JWK()} {
		repeat, created, err := r.Enrol(ctx, r.Admin, request("user@example.com", key))
		r.OK(err)
		r.Is("a repeat", []any{created, repeat.UserRef, repeat.ID}, []any{false, enrolled.UserRef, user.ID})
	}
	r.Refused(r.TryEnrol(request("user@example.com", other.PEM())), registry.Conflict, "user_id_taken", enrolled.UserRef)
	r.Refused(r.TryEnrol(request("other", inHex)), registry.Conflict, "key_taken")
	r.Refused(r.TryEnrol(request("other", r.NewAgent("bot").PEM())), registry.Conflict, "key_taken")
	r.Refused(r.TryEnrol(coretest.NewHolder("other", aip.P256).Enrolment()), registry.Invalid, "invalid_public_key", "Ed25519 alone")
	r.Refused(r.TryEnrol(request("other", inHex[2:])), registry.Invalid, "invalid_public_key", "64 hex digits")
	r.Refused(r.TryEnrol(request("other", strings.Repeat("0", 64))), registry.Invalid, "invalid_public_key")
	r.Refused(r.TryEnrol(request("other", nil)), registry.Invalid, "invalid_request", "public_key is required")
	for _, id := range []string{"", " other", "a\nb", strings.Repeat("x", 513)} {
		refusal := r.Refused(r.TryEnrol(request(id, other.PEM())), registry.Invalid, "invalid_request")
		r.Is("it names the id", strings.HasPrefix(refusal.Detail, "id "), true)
	}
	long := r.NewUser("a b" + strings.Repeat("😀", 509))
	r.Is("the ref of an id", r.End(api.RevokeUser, long.ID).Target, long.Ref)
	_, err = r.TryRevoke(api.Revoke{Type: api.RevokeUser, Target: "nobody@example.com"})
	r.Refused(err, registry.NotFound, "user_not_found")

	first, err := r.Users(ctx, api.Page{Limit: 1})
	r.OK(err)
	r.Is("the first page", []any{len(first.Users), first.Users[0].RevokedAt.IsZero()}, "[1 true]")
	rest, err := r.Users(ctx, api.Page{Limit: 100, Cursor: first.NextCursor})
	r.OK(err)
	r.Is("the last page", []any{len(rest.Users), rest.Users[0].RevokedAt.IsZero(), rest.NextCursor}, "[1 false ]")
	r.Is("racing keys for one id", coretest.Race(6, func(int) string {
		return coretest.Creation(r.Enrol(ctx, r.Admin, coretest.NewHolder("raced").Enrolment()))
	}), "map[Conflict/user_id_taken:5 created:1]")
}

func TestAKeyIsAUsersOrAnAgents(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	user, revoked, bot := r.NewUser("user@example.com"), r.NewUser("revoked@example.com"), r.NewAgent("bot")
	r.End(api.RevokeUser, revoked.Ref)
	for _, h := range []coretest.Holder{user.Holder, revoked.Holder} {
		r.Run(h.ID, func(r *coretest.Replica) {
			r.Refused(r.TryRegister(r.Admin, h.Registration()), registry.Conflict, "key_taken")
			h.ID = bot.ID
			r.Refused(coretest.Err(r.SetKey(h, nil)), registry.Conflict, "key_taken")
		})
	}
	r.Run("a restored database that lacks the revoked key's agent", func(r *coretest.Replica) {
		r.End(api.RevokeAgentKey, bot.Thumbprint())
		lost := coretest.NewHolder("thief")
		r.SQL(`UPDATE revocations SET id = $1, target = $1 WHERE list = 'revoked_agent_keys'`, lost.Thumbprint())
		r.Refused(r.TryEnrol(lost.Enrolment()), registry.Conflict, "key_taken")
	})
}
