package revoke

import (
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/refusal"
)

// FuzzTarget wants the id that a revocation reports to be fit to store and publish, and to name the same entry when it is sent again.
func FuzzTarget(f *testing.F) {
	for _, seed := range []string{"", "7", "a\x00\xff", "ABCDEF-01", "eyJ.a.b", "del_a", strings.Repeat("A", 64),
		"ABCDEF01-2345-6789-ABCD-EF0123456789", input.SecretPrefix + strings.Repeat("A", 52)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for kind := range listOfType {
			id, err := revocationTarget(api.Revoke{Type: kind, Target: text})
			if err != nil {
				if refused := refusal.Explain(err); refused.Kind != refusal.Invalid {
					t.Fatalf("%q is refused with %+v", text, refused)
				}
				continue
			}
			// An agent's id is published only if that agent exists.
			storable := utf8.ValidString(id.ID) && !strings.Contains(id.ID, "\x00") && (kind == api.RevokeAgent || !input.SecretPattern.MatchString(id.ID))
			again, err := revocationTarget(api.Revoke{Type: kind, Target: id.ID})
			if err != nil || again != id || id.ID == "" || !storable || (kind != api.RevokeDelegation && !strings.EqualFold(id.ID, text)) {
				t.Fatalf("the %s %q is listed as %q, and then as %q: %v", kind, text, id.ID, again.ID, err)
			}
		}
	})
}
