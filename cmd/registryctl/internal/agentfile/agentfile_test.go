package agentfile

import (
	"bytes"
	"crypto/ed25519"
	"encoding/csv"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

func private(n byte) ed25519.PrivateKey { return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{n}, 32)) }

func key(n byte) jose.PublicKey {
	public, _ := jose.NewPublicKey(private(n).Public())
	return public
}

// withKeys puts keys in place of K1, K2 and K3.
func withKeys(text string) string {
	return regexp.MustCompile(`\bK[123]\b`).ReplaceAllStringFunc(text, func(name string) string {
		return strings.Trim(string(keyText(key(name[1]-'0'))), `"`)
	})
}

func read(t *testing.T, text string, ignore ...string) ([]Row, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "agents")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	rows, _, err := Read(path, Options{Ignore: ignore})
	return rows, err
}

func TestEveryFormGivesTheSameAgent(t *testing.T) {
	want := Entry{Registration: api.Registration{AgentID: "a", PublicKey: keyText(key(1)), Capabilities: []string{"x", "y"},
		Description: aip.Description{Name: "Zoë", Metadata: []byte(`{"n":1}`)}}}
	table := withKeys("agent_id,public_key,capabilities,name,metadata\na,K1,x y,Zoë,\"{\"\"n\"\":1}\"\n")
	object := withKeys(`{"agent_id":"a","public_key":"K1","capabilities":["x","y"],"name":"Zoë","metadata":{"n": 1}}`)
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(table)
	legacy, _ := charmap.Windows1252.NewEncoder().String(table)
	for name, c := range map[string]struct {
		text string
		line int
	}{
		"csv": {table, 2}, "utf-16": {utf16, 2}, "windows-1252": {legacy, 2},
		"mark and crlf": {"\ufeff" + strings.ReplaceAll(table, "\n", "\r\n"), 2},
		"semicolons":    {withKeys("[Draft] \"Our agents;;\n\nAgent ID; PUBLIC KEY ;Capabilities;Name;Metadata;\n;;;;\n a ;K1;x, y;Zoë ;{\"n\":1};\n;;;;\n"), 5},
		"tabs":          {withKeys("agentId\tpublicKey\toperator\tcapabilities\tname\tmetadata\na\tK1\t\t[\"x\",\"y\"]\tZoë\t{\"n\":1}"), 2},
		"pem in a cell": {strings.Replace(table, withKeys("K1"), `"`+key(1).PEM()+`"`, 1), 2},
		"array":         {"\n[\n" + object + "\n]", 3}, "wrapped": {"{ \"agents\" :\n[" + object + "] }", 2},
		"lines": {"\n" + object + "\n\n", 2}, "indented lines": {strings.ReplaceAll(object, ",", ",\n  "), 1},
	} {
		rows, err := read(t, c.text)
		if err != nil || len(rows) != 1 || rows[0].Err != nil || rows[0].Line != c.line || !rows[0].Same(want) {
			t.Errorf("%s: got %+v, %v", name, rows, err)
		}
	}
}

func TestFaultyRowsAreNamedByLine(t *testing.T) {
	secret, _ := keyfile.MarshalPrivate(private(2))
	for text, want := range map[string][]string{
		"agent_id,public_key,status,metadata\na,K1\na,K1\nA,K2\nb,K1\nc d,K2\nd,\ne,K2,revoked\nf,K3,,[1]\ng,K3,,,extra\n\"h\"x,K3\ni,\"" + string(secret) + "\"\nj,K3,gone\n": {
			"2 ", "3 it repeats line 2", "4 line 2 has the same agent_id", "5 line 2 has the same public_key", "6 agent_id must", "7 public_key is missing",
			"8 its status is revoked", "9 metadata", "10 it has a cell under no heading", "11 its quotes", "12 public_key: this is a private key", "16 status must"},
		"{\"agent_id\":\"a\",\"public_key\":\"K1\"}\n{\"agent_id\":\n\n{\"agent_id\":\"b\",\"public_key\":\"K2\",\"Name\":\"\"}\n{\"agent_id\":\"c\",\"public_key\":\"K3\"}": {
			"1 ", `2 the JSON is empty or ends early`, `4 "Name" is not a known member`, "5 "},
		"[{\"agent_id\":\"a\",\n\"agent_id\":\"b\"},\n7]": {`1 "agent_id" appears twice`, "3 the JSON must be an object"},
	} {
		rows, err := read(t, withKeys(text))
		if err != nil || len(rows) != len(want) {
			t.Fatalf("%q: got %d rows, %v", text, len(rows), err)
		}
		for i, row := range rows {
			got := fmt.Sprint(row.Line, " ", row.Skip)
			if row.Err != nil {
				got += row.Err.Error()
			}
			if !strings.HasPrefix(got, want[i]) || (strings.HasSuffix(want[i], " ") && got != want[i]) {
				t.Errorf("got %q, want %q", got, want[i])
			}
		}
	}
}

func TestAmbiguousFilesAreRefusedByCause(t *testing.T) {
	for text, want := range map[string]string{
		"Agents\nAgent ID;Name\na;A\n":                   "line 2: no column has the agents' keys",
		"id,public_key\na,K1\n":                          "line 1: no column has the agents' ids",
		"agent_id,public_key,Team,\"Cost, net\",Notes\n": `the columns "Team", "Cost, net", "Notes" are not known`,
		"a,K1\n":                                     "add a header row",
		"agent_id,public_key,Notes\na,K1,x\n":        `--ignore-column "Notes"`,
		"agent_id,public_key,Agent ID\n":             "agent_id appears twice",
		"agent_id,public_key\n\na,\"K1\nb,K2\n":      "the row on line 3 do not pair up",
		"[{\"agent_id\":\"a\"},\n{,]":                "line 2 is not well-formed",
		"{\n\"agent_id\": \"a\"\n}\n{\n\"agent_id\"": "starts on line 4",
		`{"agents":[],"more":[{}]}`:                  "other members",
		"[{\"name\":\"Zo\xeb\"}]":                    "save the file as UTF-8",
	} {
		if _, err := read(t, withKeys(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	if rows, err := read(t, withKeys("agent_id,public_key,Notes\na,K1,x\n"), "notes"); err != nil || rows[0].Err != nil {
		t.Errorf("with the column ignored: got %+v, %v", rows, err)
	}
}

func TestColumnsGoIntoMetadata(t *testing.T) {
	options := Options{Metadata: []string{"cost_center", "Team"}}
	const header = "agent_id;public_key;metadata;Cost Center;team\n"
	rows, err := parse([]byte(withKeys(header+"a;K1;{\"n\": 1};007;Płatności\nb;K2;;;\nc;K3;{\"Team\":\"x\"};;y")), options)
	if err != nil || len(rows) != 3 {
		t.Fatalf("got %+v, %v", rows, err)
	}
	if got := string(rows[0].Metadata); got != `{"Team":"Płatności","cost_center":"007","n":1}` || rows[1].Metadata != nil {
		t.Errorf("got %s and %s", got, rows[1].Metadata)
	}
	if err := rows[2].Err; err == nil || !strings.Contains(err.Error(), `another value for "Team"`) {
		t.Errorf("two values for a member: %v", err)
	}
	for text, want := range map[string]string{"agent_id,public_key,team\n": `--metadata-column "cost_center"`, "[{}]": "no columns"} {
		if _, err := parse([]byte(text), options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestRowsNameKeyFiles(t *testing.T) {
	dir := t.TempDir()
	secret, _ := keyfile.MarshalPrivate(private(2))
	if err := errors.Join(os.Mkdir(filepath.Join(dir, "keys"), 0o700), os.WriteFile(filepath.Join(dir, "keys/a.der"), key(1).DER(), 0o600),
		os.WriteFile(filepath.Join(dir, "b.pem"), secret, 0o600)); err != nil {
		t.Fatal(err)
	}
	const header = "agent_id,public_key,Key file\na,"
	for _, text := range []string{header + ",keys/a.der", header + `,keys\a.der`, header + "," + dir + "/keys/a.der",
		`{"agent_id": "a", "key_file": "keys/a.der"}`} {
		if rows, err := parse([]byte(text), Options{dir: dir}); err != nil || rows[0].Err != nil || !bytes.Equal(rows[0].PublicKey, keyText(key(1))) {
			t.Errorf("%q: got %+v, %v", text, rows, err)
		}
	}
	body := strings.Split(string(secret), "\n")[1]
	for cells, want := range map[string]string{
		",b.pem": "this is a private key", ",none.pub": "cannot find", ",keys": "not a plain file", ",/dev/null": "not a plain file",
		"K1,keys/a.der": "both", "keys/a.der,": "under key_file", "," + body: "under public_key",
	} {
		rows, _ := parse([]byte(withKeys(header+cells)), Options{dir: dir})
		if err := rows[0].Err; err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), body) {
			t.Errorf("%q: got %v, want %q", cells, err, want)
		}
	}
}

func TestARowChangesWhatItSpeaksOf(t *testing.T) {
	held := Entry{Registration: api.Registration{AgentID: "a", PublicKey: keyText(key(1)), Capabilities: []string{"x", "y"}, TTL: 60,
		Description: aip.Description{Name: "Zoë", Operator: "Acme", Metadata: []byte(`{"n":1,"team":"red"}`)}}}
	for text, want := range map[string]string{
		"agent_id,public_key,capabilities,control_type,ttl\na,K1,y x,,60": `{}`,
		"agent_id,name\na,Zoe\u0308":                                      `{}`,
		"agent_id,name,operator\na,B,":                                    `{"name":"B","operator":""}`,
		"agent_id,name,operator\na,B":                                     `{"name":"B"}`,
		"agent_id,capabilities\na,":                                       `{"capabilities":[]}`,
		"agent_id,team\na,blue":                                           `{"metadata":{"n":1,"team":"blue"}}`,
		"agent_id,team\na,":                                               `{"metadata":{"n":1}}`,
		"agent_id,metadata\na,":                                           `{"metadata":{}}`,
		"agent_id;metadata;team\na;{\"n\":1.0};red":                       `{}`,
		`{"agent_id":"a","name":"","operator":null}`:                      `{"name":""}`,
		"agent_id,public_key,name\na,K2,B":                                "rotate-key",
		"agent_id,ttl\na,61":                                              "another ttl",
		"agent_id,name\nA,B":                                              "registered as a",
	} {
		options := Options{Update: true}
		if strings.Contains(text, "team") {
			options.Metadata = []string{"team"}
		}
		rows, err := parse([]byte(withKeys(text)), options)
		if err != nil || rows[0].Err != nil {
			t.Fatalf("%q: got %+v, %v", text, rows, err)
		}
		correction, changes, err := rows[0].Correct(held)
		got, _ := strictjson.Marshal(correction)
		if err != nil && strings.Contains(err.Error(), want) {
			continue
		}
		if err != nil || string(got) != want || (changes == nil) != (want == "{}") {
			t.Errorf("%q: got %s, %d changes, %v", text, got, len(changes), err)
		}
	}
}

func TestCellsStayText(t *testing.T) {
	for cell, want := range map[string]string{
		"=1+1": "'=1+1", "+1": "'+1", "-1": "'-1", "@A1": "'@A1", "\t=1": `'"\t=1"`, "\x1b[2J": `'"\u001b[2J"`, "007": "'007", "1e5": "'1e5", "TRUE": "'TRUE",
		"mar-1": "'mar-1", "$5": "'$5", "'=1": "''=1", "'tis": "'tis", "marketing-bot": "marketing-bot", "a=1": "a=1",
	} {
		out, err := Format("csv", []Entry{{Registration: api.Registration{AgentID: cell, Capabilities: []string{"x"},
			Description: aip.Description{Name: cell, Summary: cell, Operator: cell}}}})
		records, _ := csv.NewReader(bytes.NewReader(out)).ReadAll()
		if err != nil || records[1][0] != want || records[1][5] != want || records[1][6] != want || records[1][7] != want {
			t.Errorf("%q: got %q, %v", cell, records, err)
		}
	}
}

func FuzzExportReadsBack(f *testing.F) {
	for _, seed := range []string{"plain", "=cmd|' /C calc'!A0", "''+1", " padded ", "two\nlines", "two\r\nlines", `"quoted", and;more`, "[x]", "Zoë \u202e", "'", `'"a"`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if text == "" || strings.ContainsAny(text, "\x00\ufffd") {
			t.Skip("no AID holds this text")
		}
		want := Entry{Status: api.AgentActive, Registration: api.Registration{AgentID: "007", PublicKey: keyText(key(1)),
			Capabilities: []string{text}, Description: aip.Description{Name: text, Metadata: []byte(`{"a":"b"}`)}}}
		for _, format := range []string{"csv", "json", "jsonl"} {
			out, err := Format(format, []Entry{want})
			if err != nil {
				t.Fatal(err)
			}
			rows, err := read(t, string(out))
			if err != nil && strings.Contains(err.Error(), "garbled") {
				t.Skip("this text needs --encoding utf-8")
			}
			if err != nil || len(rows) != 1 || rows[0].Err != nil || !rows[0].Same(want) {
				t.Fatalf("%s gave %+v, %v", out, rows, err)
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"agent_id,public_key\na,K1\nb\"c,K2", `[{"agent_id":"a","public_key":"K1"}]`, "{}\n{", `{"agents":[]}`} {
		f.Add(withKeys(seed))
	}
	f.Fuzz(func(t *testing.T, text string) {
		rows, _ := parse([]byte(text), Options{dir: t.TempDir()})
		for _, row := range rows {
			if row.Line < 1 || row.Line > 1+strings.Count(text, "\n") || (row.Err == nil && (row.AgentID == "" || row.Key.Thumbprint() == "")) {
				t.Fatalf("got %+v", row)
			}
		}
	})
}
