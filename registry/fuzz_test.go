package registry

import (
	"bytes"
	"encoding/json"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// FuzzFields gives one text to the check of every field that a caller fills in.
func FuzzFields(f *testing.F) {
	for _, seed := range []string{
		"", "7", "-1", "repos.read repos.* repos.read", "issues.read\u00a0*", "a\x00\xff", "ABCDEF-01", "eyJ.a.b", secretPrefix + strings.Repeat("A", 52),
		`{"b":[1.50,1e20,1e21,-0],"a":{"\u00e9":null}}`, `{"n":9007199254740993}`, "{ }", `{"process_id":7,"policy_path":"/p","hostname":"h"}`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		fuzzCursor(t, text)
		fuzzText(t, text)
		fuzzScope(t, text)
		fuzzMetadata(t, text)
		fuzzBinding(t, text)
		fuzzRevocationTarget(t, text)
	})
}

// refused also checks that the fault is laid on the caller, and not on the registry.
func refused(t *testing.T, text string, err error) bool {
	if err != nil && Explain(err).Kind != Invalid {
		t.Fatalf("%q is refused with %+v", text, Explain(err))
	}
	return err != nil
}

// storable says that PostgreSQL takes the text, and that it gives away no credential.
func storable(text string) bool {
	return utf8.ValidString(text) && !strings.Contains(text, "\x00") && !secretPattern.MatchString(text)
}

func fuzzCursor(t *testing.T, text string) {
	seq, err := seqCursor(api.Page{Cursor: text})
	if given, bad := strconv.ParseUint(text, 10, 63); bad == nil && (err != nil || uint64(seq) != given) {
		t.Fatalf("the cursor %q is read as %d: %v", text, seq, err)
	}
	if !refused(t, text, err) && (seq < 0) != (text == "") {
		t.Fatalf("the cursor %q starts the list again", text)
	}
}

func fuzzText(t *testing.T, text string) {
	if want := storable(text) && len([]rune(text)) <= 64; refused(t, text, checkText("name", text, 64)) == want {
		t.Fatalf("that %q passes must be %v", text, want)
	}
	secret := secretPrefix + strings.Repeat("A7", 26)
	if err := checkText("name", text+secret+text, 1<<30); err == nil || strings.Contains(err.Error(), secret) {
		t.Fatalf("a credential amid %q gives %v", text, err)
	}
	words := strings.Split(text, " ")
	list, err := checkCapabilities(words)
	if refused(t, text, err) {
		return
	}
	slices.Sort(words)
	if scope := strings.Join(list, " "); !storable(scope) || !slices.Equal(slices.Sorted(strings.FieldsSeq(scope)), slices.Compact(words)) {
		t.Fatalf("the capabilities %q travel as %q", text, scope)
	}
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

// fuzzMetadata wants the stored form to mean what was sent, and to pass again, as it must when an export is imported.
func fuzzMetadata(t *testing.T, text string) {
	var body aip.Description
	if strictjson.Decode([]byte(`{"metadata":`+text+"}"), &body) != nil {
		return
	}
	stored, err := checkMetadata(body.Metadata)
	if refused(t, text, err) {
		return
	}
	var sent, kept map[string]any
	if json.Unmarshal(body.Metadata, &sent) != nil || (len(sent) > 0 && (json.Unmarshal(stored, &kept) != nil || !reflect.DeepEqual(sent, kept))) {
		t.Fatalf("the metadata %s is stored as %s", text, stored)
	}
	if again, err := checkMetadata(stored); err != nil || !bytes.Equal(again, stored) || !storable(string(stored)) {
		t.Fatalf("the metadata %s is stored as %s, and then as %s: %v", text, stored, again, err)
	}
}

func fuzzBinding(t *testing.T, text string) {
	token, err := new(Registry).draftToken(TokenRequest{Audience: "https://api.example.com", Binding: text}, time.Time{})
	if refused(t, text, err) || text == "" {
		return
	}
	var want *aip.Binding
	if err := json.Unmarshal([]byte(strings.TrimPrefix(text, "\ufeff")), &want); err != nil || !reflect.DeepEqual(token.Binding, want) {
		t.Fatalf("the binding %q is read as %+v: %v", text, token.Binding, err)
	}
}

// fuzzRevocationTarget wants the id that a revocation reports to name the same entry when it is sent again.
func fuzzRevocationTarget(t *testing.T, text string) {
	for kind := range listOfType {
		id, err := revocationTarget(api.Revoke{Type: kind, Target: text})
		if refused(t, text, err) {
			continue
		}
		again, err := revocationTarget(api.Revoke{Type: kind, Target: id.ID})
		if err != nil || again != id || id.ID == "" || (!storable(id.ID) && kind != api.RevokeAgent) || (kind != api.RevokeDelegation && !strings.EqualFold(id.ID, text)) {
			t.Fatalf("the %s %q is listed as %q, and then as %q: %v", kind, text, id.ID, again.ID, err)
		}
	}
}
