package input

import (
	"bytes"
	"encoding/json"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/refusal"
)

// FuzzFields gives one text to the check of every field that a caller fills in.
func FuzzFields(f *testing.F) {
	for _, seed := range []string{
		"", "7", "-1", "repos.read repos.* repos.read", "issues.read\u00a0*", "a\x00\xff", "ABCDEF-01", "eyJ.a.b", SecretPrefix + strings.Repeat("A", 52),
		`{"b":[1.50,1e20,1e21,-0],"a":{"\u00e9":null}}`, `{"n":9007199254740993}`, "{ }", `{"process_id":7,"policy_path":"/p","hostname":"h"}`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		fuzzCursor(t, text)
		fuzzText(t, text)
		fuzzMetadata(t, text)
	})
}

// refused also checks that the fault is laid on the caller, and not on the registry.
func refused(t *testing.T, text string, err error) bool {
	if err != nil && refusal.Explain(err).Kind != refusal.Invalid {
		t.Fatalf("%q is refused with %+v", text, refusal.Explain(err))
	}
	return err != nil
}

// storable says that PostgreSQL takes the text, and that it gives away no credential.
func storable(text string) bool {
	return utf8.ValidString(text) && !strings.Contains(text, "\x00") && !SecretPattern.MatchString(text)
}

func fuzzCursor(t *testing.T, text string) {
	seq, err := SeqCursor(api.Page{Cursor: text})
	if given, bad := strconv.ParseUint(text, 10, 63); bad == nil && (err != nil || uint64(seq) != given) {
		t.Fatalf("the cursor %q is read as %d: %v", text, seq, err)
	}
	if !refused(t, text, err) && (seq < 0) != (text == "") {
		t.Fatalf("the cursor %q starts the list again", text)
	}
}

func fuzzText(t *testing.T, text string) {
	if want := storable(text) && len([]rune(text)) <= 64; refused(t, text, Text("name", text, 64)) == want {
		t.Fatalf("that %q passes must be %v", text, want)
	}
	secret := SecretPrefix + strings.Repeat("A7", 26)
	if err := Text("name", text+secret+text, 1<<30); err == nil || strings.Contains(err.Error(), secret) {
		t.Fatalf("a credential amid %q gives %v", text, err)
	}
	words := strings.Split(text, " ")
	list, err := Capabilities(words)
	if refused(t, text, err) {
		return
	}
	slices.Sort(words)
	if scope := strings.Join(list, " "); !storable(scope) || !slices.Equal(slices.Sorted(strings.FieldsSeq(scope)), slices.Compact(words)) {
		t.Fatalf("the capabilities %q travel as %q", text, scope)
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
