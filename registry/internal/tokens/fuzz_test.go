package tokens

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/registry/internal/refusal"
)

func FuzzTokenFields(f *testing.F) {
	for _, seed := range []string{"", "7", "repos.read repos.* repos.read", "issues.read\u00a0*", "a\x00\xff", "{ }", `{"process_id":7,"policy_path":"/p","hostname":"h"}`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		fuzzScope(t, text)
		fuzzBinding(t, text)
	})
}

// refused also checks that the fault is laid on the caller, and not on the registry.
func refused(t *testing.T, text string, err error) bool {
	if err != nil && refusal.Explain(err).Kind != refusal.Invalid {
		t.Fatalf("%q is refused with %+v", text, refusal.Explain(err))
	}
	return err != nil
}

func fuzzScope(t *testing.T, asked string) {
	scope, err := grantScope([]string{"repos.*", "issues.read"}, asked)
	if refused(t, asked, err) {
		return
	}
	for word := range strings.FieldsSeq(scope) {
		if (word != "issues.read" && !strings.HasPrefix(word, "repos.")) || (strings.TrimSpace(asked) != "" && !strings.Contains(asked, word)) {
			t.Fatalf("asking for %q grants %q", asked, word)
		}
	}
}

func fuzzBinding(t *testing.T, text string) {
	token, err := new(Service).draftToken(TokenRequest{Audience: "https://api.example.com", Binding: text}, time.Time{})
	if refused(t, text, err) || text == "" {
		return
	}
	var want *aip.Binding
	if err := json.Unmarshal([]byte(strings.TrimPrefix(text, "\ufeff")), &want); err != nil || !reflect.DeepEqual(token.Binding, want) {
		t.Fatalf("the binding %q is read as %+v: %v", text, token.Binding, err)
	}
}
