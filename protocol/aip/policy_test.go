package aip

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
)

func TestPolicyHash(t *testing.T) {
	const policy = `{"kind":"AgentPolicy","metadata":{"name":"a"},"spec":{"tools":["x","y"]}}`
	for _, c := range []struct{ name, in, canonical string }{
		{"yaml", "# note\nspec:\n  tools: [x, 'y']\nkind: AgentPolicy\nmetadata:\n  name: a\n", policy},
		{"signed", "---\nkind: AgentPolicy\nmetadata: {signature: abc, name: a}\nspec: {tools: [x, y]}\n...\n", policy},
		{"json", "{\n\t\"metadata\": {\"name\": \"a\", \"signature\": \"s\"}, \"spec\": {\"tools\": [\"x\", \"y\"]}, \"kind\": \"AgentPolicy\"}", policy},
		{"other signatures stay", "signature: a\nspec: {signature: b}\nmetadata: signature", `{"metadata":"signature","signature":"a","spec":{"signature":"b"}}`},
		{"windows", "\ufeffa: |\r\n  x\r\n  y\r\n", `{"a":"x\ny\n"}`},
		{"utf-16", "\xff\xfea\x00:\x00 \x001\x00", `{"a":1}`},
		{"surrogates", `{"a":"\ud83d\ude00\/<"}`, `{"a":"😀/<"}`},
		{"timestamps", "a: 2030-01-31\nb: 2030-01-31T12:00:00+01:00\n2030-01-31: c", `{"2030-01-31":"c","a":"2030-01-31","b":"2030-01-31T12:00:00+01:00"}`},
		{"numbers", "a: [1.0, +2, .5, -.5, 3., 1e3, 0x1F, 0o17, -0, 0.1, '7', !!str 8, 1.2.3]", `{"a":[1,2,0.5,-0.5,3,1000,31,15,0,0.1,"7","8","1.2.3"]}`},
		{"words", "a: [yes, off, True, FALSE, ~, Null]\nb:", `{"a":["yes","off",true,false,null,null],"b":null}`},
		{"empty", "a: []\nb: {}", `{"a":[],"b":{}}`},
		{"merges", "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b]}\nd: {<<: *a, y: 4}\ne: *b",
			`{"a":{"x":1,"y":1},"b":{"y":2,"z":2},"c":{"x":3,"y":1,"z":2},"d":{"x":1,"y":4},"e":{"y":2,"z":2}}`},
	} {
		sum := sha256.Sum256([]byte(c.canonical))
		if got, err := PolicyHash([]byte(c.in)); err != nil || got != hex.EncodeToString(sum[:]) {
			canonical, _ := canonicalPolicy([]byte(c.in))
			t.Errorf("%s: hashed %s (%v), want %s", c.name, canonical, err, c.canonical)
		}
	}
}

func TestPolicyHashRefuses(t *testing.T) {
	var bomb strings.Builder
	bomb.WriteString("a0: &a0 " + strings.Repeat("x", 1000) + "\n")
	for i := range 20 {
		fmt.Fprintf(&bomb, "a%d: &a%[1]d [%s]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 9))
	}
	for in, want := range map[string]string{
		"":                        "empty",
		"# only a comment":        "empty",
		"- a":                     "mapping",
		"null":                    "mapping",
		"a: [":                    "line 1",
		"a: 1\n'a': 2":            `line 2: the key "a" appears twice`,
		`{"b":{"a":1,"a":2}}`:     "appears twice",
		"a: 1\n---\nb: 2":         "second document",
		"1: a":                    "not a string",
		"true: a":                 "not a string",
		"~: a":                    "not a string",
		"[a]: b":                  "not a string",
		"a: 9007199254740993":     "exactly",
		`{"a":9007199254740993}`:  "exactly",
		"a: 0.10000000000000001":  "exactly",
		"a: 1e999":                "exactly",
		"a: 0xFFFFFFFFFFFFFFFFFF": "exactly",
		"a: .inf":                 "one meaning",
		"a: .nan":                 "one meaning",
		"a: 0777":                 "one meaning",
		"a: 1_000":                "one meaning",
		"a: !!binary aGk=":        "tag",
		"a: !env HOME":            "tag",
		"a: !!set {b}":            "tag",
		"a: !!null b":             "tag",
		"a: {<<: 1}":              "<<",
		"a: &a [*a]":              "holds itself",
		"a: &a {<<: *a}":          "holds itself",
		"a: caf\xe9":              "UTF-8",
		bomb.String():             "too large",
	} {
		if _, err := PolicyHash([]byte(in)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", in, err, want)
		}
	}
}

// A policy's canonical form is a policy, and its own canonical form.
func FuzzPolicyHash(f *testing.F) {
	for _, seed := range []string{"a: &a [1.50, b]\nc: *a", `{"metadata":{"signature":1}}`, "a: {<<: {b: 0x10}}"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, policy []byte) {
		once, err := canonicalPolicy(policy)
		if err != nil {
			return
		}
		if twice, err := canonicalPolicy(once); err != nil || string(twice) != string(once) {
			t.Fatalf("%s became %s (%v)", once, twice, err)
		}
	})
}
