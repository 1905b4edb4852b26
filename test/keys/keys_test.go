// Package keys_test tests what the real programs do with signing keys: the local commands, and servers that share a
// token or are killed. The rules themselves are tested beside registry/internal/signing.
package keys_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/pgtest"
)

const root = aip.PurposeRoot

func TestMain(m *testing.M) {
	code := pgtest.Main(m)
	hsmtest.Cleanup()
	harness.Cleanup()
	os.Exit(code)
}

// An operator works on one server process, and can look into its database.
type operator struct {
	*client.Client
	t   *testing.T
	ctx context.Context
	db  *coretest.DB
}

func connect(t *testing.T, url, admin, database string) *operator {
	t.Helper()
	c, err := client.New(url, client.WithCredential(admin), client.WithRetries(0))
	must(t, err)
	return &operator{Client: c, t: t, ctx: t.Context(), db: coretest.OpenDB(t, database)}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	must(t, differ(what, got, want))
}

func differ[T comparable](what string, got, want T) error {
	if got != want {
		return fmt.Errorf("%s: got %v, want %v", what, got, want)
	}
	return nil
}

func becomes[T comparable](t *testing.T, what string, get func() T, want T) {
	t.Helper()
	harness.Eventually(t, what, func() error { return differ(what, get(), want) })
}

func contains(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Fatalf("%q is missing from:\n%s", word, text)
		}
	}
}

func (o *operator) only(match func(api.Key) bool) api.Key {
	o.t.Helper()
	var keys []api.Key
	for key, err := range o.Keys(o.ctx) {
		must(o.t, err)
		if match(key) {
			keys = append(keys, key)
		}
	}
	equal(o.t, "matching keys", len(keys), 1)
	return keys[0]
}

func (o *operator) active(purpose aip.Purpose) api.Key {
	o.t.Helper()
	return o.only(func(k api.Key) bool { return k.Purpose == purpose && k.Status == aip.StatusActive })
}

func (o *operator) spare(purpose aip.Purpose) api.Key {
	o.t.Helper()
	return o.only(func(k api.Key) bool { return k.Purpose == purpose && k.Status == aip.StatusPending })
}

func (o *operator) rotate(purpose aip.Purpose) error {
	return coretest.Err(o.RotateKey(o.ctx, api.RotateKey{Purpose: purpose, Force: true}))
}

func (o *operator) register(id string) (aid []byte, err error) {
	agent, err := o.Register(o.ctx, coretest.NewHolder(id).Registration("read"), nil)
	if err != nil {
		return nil, err
	}
	return agent.AID, nil
}

func (o *operator) trust() aip.Trust {
	o.t.Helper()
	body, err := o.JWKS(o.ctx)
	must(o.t, err)
	keys, err := aip.ParseKeySet(body)
	must(o.t, err)
	return aip.Trust{Keys: keys}
}

func (o *operator) publishes(kid string) bool {
	_, ok := o.trust().Keys[kid]
	return ok
}

// lookUp returns an agent's AID, which must verify.
func (o *operator) lookUp(id string) *aip.AID {
	o.t.Helper()
	document, err := o.AID(o.ctx, id)
	must(o.t, err)
	aid, err := o.trust().VerifyAID(document, time.Now())
	must(o.t, err)
	return aid
}

func (o *operator) listed(id aip.EntryID) bool {
	o.t.Helper()
	document, err := o.Revocations(o.ctx)
	must(o.t, err)
	list, err := o.trust().VerifyList(document, time.Now())
	must(o.t, err)
	return slices.ContainsFunc(slices.Collect(list.All()), func(r aip.Revocation) bool { return r.EntryID == id })
}
