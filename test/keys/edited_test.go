package keys_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

func TestEditedRowGetsNoToken(t *testing.T) {
	t.Parallel()
	o := start(t)
	signed, key := o.register("edited")
	token := func() error {
		return errOf(o.As("edited", key).Token(o.ctx, client.TokenRequest{Audience: "https://tools.example.com"}))
	}
	if err := token(); err != nil { // so that the honest row is remembered as checked
		t.Fatal(err)
	}
	o.sql(`UPDATE agents SET aid = $1`, bytes.Replace(signed, []byte(`"read"`), []byte(`"admin"`), 1))
	if err := token(); err == nil || !strings.Contains(err.Error(), "fails its signature check") {
		t.Fatalf("a token for an edited row: %v", err)
	}
}

func TestSupersededAIDPutBackIsNotRenewed(t *testing.T) {
	t.Parallel()
	o := start(t)
	signed, key := o.register("narrowed")
	narrow := func() {
		t.Helper()
		if _, err := o.CorrectAgent(o.ctx, "narrowed", api.Correction{Capabilities: &[]string{}}); err != nil {
			t.Fatal(err)
		}
	}
	narrow()
	o.sql(`UPDATE agents SET aid = $1`, signed)
	refused(t, errOf(o.As("narrowed", key).Renew(o.ctx)), 409, "aid_superseded")
	narrow()
	if _, err := o.As("narrowed", key).Renew(o.ctx); err != nil {
		t.Fatal(err)
	}
	equal(t, "capabilities", len(o.lookUp("narrowed").Capabilities), 0)
}
