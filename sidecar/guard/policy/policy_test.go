package policy

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

const sample = `- {path: /admin, scopes: admin}
- {path: /admin/*, scopes: admin}
- {path: /files/*, method: [get], scopes: read}
- {path: /mcp, tool: erase, scopes: erase}
- {path: /mcp, tool: read_*, scopes: read}
- {path: /mcp, method: POST}
- {path: /files/*}
- {path: /*, method: [GET, POST]}
`

// judge returns the lines of the rules that apply, or the refusal's word.
func judge(line, body string, headers ...string) string {
	return judgeBy(sample, line, body, headers...)
}

func judgeBy(policy, line, body string, headers ...string) string {
	text := line + " HTTP/1.1\r\nHost: a\r\n" + strings.Join(append(headers, "\r\n"), "\r\n")
	r := must(http.ReadRequest(bufio.NewReader(strings.NewReader(text))))
	_, rules, refusal := must(Parse([]byte(policy))).Judge(r, func() ([]byte, *Refusal) { return []byte(body), nil })
	if refusal != nil {
		return refusal.Code
	}
	var lines []string
	for _, rule := range rules {
		lines = append(lines, fmt.Sprint(rule.Line))
	}
	return strings.Join(lines, " ")
}

const unclear = "ambiguous_request"

func TestPathsAndMethods(t *testing.T) {
	for want, lines := range map[string][]string{
		"1":       {"GET /admin", "GET /%61dmin", "GET /admin?a=/../b", "GET http://other.example.com/admin"},
		"2":       {"GET /admin/a"},
		"1 2":     {"GET /admin/"},
		"1 2 8":   {"GET /Admin", "GET /admin.", "GET /admin%20", "GET /adm%C4%B1n", "GET /%EF%BD%81dmin"},
		"2 8":     {"GET /ADMIN/a"},
		"3":       {"GET /files/a", "GET /files/100%25", "GET /files/.hidden"},
		"3 7":     {"HEAD /files/a", "get /files/a"},
		"7":       {"PUT /files/a"},
		"8":       {"GET /", "GET /administrator", "GET /?payment_method=_method"},
		"no_rule": {"PUT /", "post /mcp", "PUT /Files/a"},
		unclear: {
			"GET /a/../admin", "GET /a/%2e%2E/admin", "GET /./admin", "GET //admin", "GET /admin%2fa", "GET /admin%2Fa", "GET /a/..;/admin",
			"GET /admin;a", "GET /admin%3Ba", `GET /a\..\admin`, "GET /a%5c..%5cadmin", "GET /%2561dmin", "GET /%25u0061dmin", "GET /admin%00",
			"GET /admin#a", "GET /admin%3Fa", "GET /%C0%AE%C0%AE/admin", "GET /a/..%20/admin", "GET /admin%EF%BC%8Fa", "GET /a/%E2%80%A5/admin",
			"OPTIONS *", "GET http:admin", "POST /a?_method=DELETE", "POST /a?b;%5Fmethod=DELETE", "POST /a?.method=DELETE",
			"POST /a?_method%00a=DELETE", "POST /a?%5Fmethod%00%=DELETE", "POST /a?_method[%]=DELETE", "POST /a?+_method=DELETE",
			"POST /a?_method[]=DELETE", "POST /a?_method=DELETE" + strings.Repeat("&", 10_000),
		},
	} {
		for _, line := range lines {
			if got := judge(line, ""); got != want {
				t.Errorf("%s: got %q, want %q", line, got, want)
			}
		}
	}
	for _, header := range []string{"X-HTTP-Method-Override: GET", "x_original_url: /admin", "X.HTTP.Method: GET", "SCRIPT_NAME: /a"} {
		if got := judge("POST /", "", header); got != unclear {
			t.Errorf("%s: got %q", header, got)
		}
	}
}

func call(name string) string { return `{"method":"tools/call","params":{"name":` + name + `}}` }

const asJSON = "Content-Type: application/json"

var bodies = map[string][]string{
	"4": {call(`"erase"`), call(`"\u0065rase"`), "\ufeff " + call(`"erase"`), `{"\u006dethod":"tools\/call","params":{"name":"erase"}}`,
		call(`"erase","arguments":{"Name":"read_a","text":"\u0000"}`)},
	"5":     {call(`"read_a"`)},
	"6":     {"", call(`"other"`), `{"method":"prompts/get","params":{"name":"erase"}}`, `{"id":1,"result":{}}`},
	"4 6":   {call(`"Erase"`), call(`" erase "`), call(`"eraſe"`)},
	"5 6 4": {"[" + call(`"read_a"`) + `,{"method":"ping"},` + call(`"erase"`) + "]"},
	unclear: {
		call(`"read_a","name":"erase"`), call(`"read_a","n\u0061me":"erase"`), call(`"read_a","Name":"erase"`), call(`"read_a","na_me":"erase"`),
		call(`"read_a","name\u0000":"erase"`), call(`"erase\u0000"`), call(`["erase"]`), call(`null`), call(`""`), call("\"era\xffse\""),
		`{"method":"ping","method":"tools/call","params":{"name":"erase"}}`, `{"method":"ping","METHOD":"tools/call","params":{"name":"erase"}}`,
		`{"method":"tools/call","params":{"name":"read_a"},"paramſ":{"name":"erase"}}`, `{"method":"Tools/Call","params":{"name":"erase"}}`,
		`{"method":["tools/call"],"params":{"name":"erase"}}`, `{"method":"tools/call","params":["erase"]}`, `{"method":"tools/call"}`,
		`{"__proto__":` + call(`"erase"`) + `}`, `{"method":"ping"}` + call(`"erase"`), "[[" + call(`"erase"`) + "]]", "[]", "null", "[null]",
		"{\x00\"\x00", `"{}"`, "/**/" + call(`"erase"`), "[" + strings.Repeat("{},", maxBatch) + "{}]",
	},
}

func TestTools(t *testing.T) {
	for want, cases := range bodies {
		for _, body := range cases {
			if got := judge("POST /mcp", body, asJSON); got != want {
				t.Errorf("%q: got %q, want %q", body, got, want)
			}
		}
	}
	const unsupported = "unsupported_body"
	for _, c := range []struct{ line, header, want string }{
		{"POST /mcp", asJSON + `; charset="UTF-8"`, "4"},
		{"GET /mcp", asJSON, "4"},
		{"POST /MCP/", asJSON, "4 6 8"},
		{"POST /upload", "Content-Encoding: gzip", "8"},
		{"POST /mcp", asJSON + "\r\nContent-Encoding: gzip", unsupported},
		{"POST /mcp", asJSON + "\r\nContent-Encoding: identity\r\nContent-Encoding: br", unsupported},
		{"POST /mcp", asJSON + "; charset=utf-7", unsupported},
		{"POST /mcp", asJSON + "; charset=utf-7; charset*=utf-8''utf-8", unsupported},
		{"POST /mcp", asJSON + "\r\n" + asJSON + "; charset=utf-7", unsupported},
		{"POST /mcp", "Content-Type: application/x-www-form-urlencoded", unsupported},
		{"POST /mcp", "Accept: */*", unsupported},
		{"GET /mcp", "Upgrade: WebSocket", unclear},
	} {
		if got := judge(c.line, call(`"erase"`), c.header); got != c.want {
			t.Errorf("%s with %q: got %q, want %q", c.line, c.header, got, c.want)
		}
	}
}

func TestARespellingMeetsLaterRulesToo(t *testing.T) {
	const policy = `- {path: /users/*, scopes: read}
- {path: /users, scopes: admin}
- {path: /mcp/*}
- {path: /mcp, tool: Era*}
- {path: /mcp, tool: erase, scopes: admin}
- {path: /mcp, tool: "*", scopes: admin}
- {path: /docs}
- {path: /docs/*, scopes: read}
- {path: "/Smith, John/*"}
- {path: /*, scopes: admin}
`
	for _, c := range []struct{ line, tool, want string }{
		{"GET /users/", "", "1 2"},
		{"GET /users/a/", "", "1"},
		{"POST /mcp/", "erase", "3 4 5"},
		{"POST /mcp/", "other", "3 6"},
		{"POST /mcp", "Erase", "3 4 5"},
		{"GET /docs", "", "7"},
		{"GET /docs/a", "", "8"},
		{"GET /Smith,%20John/a", "", "9"},
	} {
		if got := judgeBy(policy, c.line, call(`"`+cmp.Or(c.tool, "unread")+`"`), asJSON); got != c.want {
			t.Errorf("%s %s: got %q, want %q", c.line, c.tool, got, c.want)
		}
	}
}

// FuzzCalls holds the reading to that of encoding/json, which ignores case and takes the last of two members.
func FuzzCalls(f *testing.F) {
	for _, cases := range bodies {
		for _, body := range cases {
			f.Add([]byte(body))
		}
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		calls, err := callsIn(body)
		if err != nil {
			return
		}
		type message struct {
			Method string
			Params struct{ Name string }
		}
		batch := make([]message, 1)
		_ = json.Unmarshal(body, &batch[0]) // one of the two fits
		_ = json.Unmarshal(body, &batch)
		for _, m := range batch {
			if m.Method == toolsCall && !slices.Contains(calls, m.Params.Name) {
				t.Errorf("a service would call %q, and %q was judged", m.Params.Name, calls)
			}
		}
	})
}

func TestWorkloads(t *testing.T) {
	rules := must(Parse([]byte("- {path: /a, workloads: [ci.*, web]}\n- {path: /b, workloads: '*'}\n- {}"))).rules
	for workload, want := range map[string]string{"ci.a": "yyy", "web": "yyy", "web2": "nyy", "": "nny"} {
		for i, rule := range rules {
			if rule.Admits(workload) != (want[i] == 'y') {
				t.Errorf("the rule on line %d errs on %q", rule.Line, workload)
			}
		}
	}
}

func TestBadPolicies(t *testing.T) {
	for text, want := range map[string]string{
		"# nothing":                                      "it has no rules",
		"rules:\n- path: /":                              "line 1: the policy must be a list",
		"- path: /a\n- /b":                               "line 2: a rule must be a mapping",
		"- path: /a\n-":                                  "line 2: a rule must be a mapping",
		"- path: /a\n  scope: [a]":                       `line 2: "scope" is not known`,
		"- path: /a\n  path: /b":                         "line 2: path appears twice",
		"- path: /a\n  scopes:":                          "line 2: scopes is empty",
		"- path: /a\n  workloads: []":                    "line 2: workloads is empty",
		"- tool: ''":                                     "line 1: tool is empty",
		"- tool: [a, b]":                                 "line 1: tool must be text",
		"- path: /a\n- tool: *":                          "line 2: ",
		"- tool: *":                                      "line 1: ",
		"- tool: “erase”":                                "a curly quote",
		"- tool: erase\u00a0":                            "an invisible character",
		"- scopes: a b":                                  "write several as a list",
		"- method: GET,POST":                             "not an HTTP method",
		"- path: admin":                                  "does not start with a slash",
		"- path: /a%20b":                                 "write it decoded",
		"- path: /a/*/b":                                 "only a last *",
		"- path: /a,/b":                                  "looks like a list",
		"- tool: deploy,erase":                           "looks like a list",
		"- path: /mcp, /rpc":                             "looks like a list",
		"- path: /users/:id":                             "a route with a parameter",
		"- path: /a\n---\n- path: /b":                    "line 2: a second document",
		"- path: /mcp\n- {path: /mcp, tool: erase}":      "line 2: the rule on line 1 matches all",
		"- path: /*\n- tool: erase":                      "line 2: the rule on line 1 matches all",
		"- method: [GET, PUT]\n- {path: /, method: PUT}": "line 2: the rule on line 1 matches all",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestReload(t *testing.T) {
	path := filepath.Join(t.TempDir(), "policy.yaml")
	write := func(text string) { must(0, os.WriteFile(path, []byte(text), 0o600)) }
	write("- path: /a")
	f := must(Open(path, func(*Policy) error { return nil }))
	var log bytes.Buffer
	expect := func(when string, polls, rules int, broken bool) {
		t.Helper()
		for range polls {
			f.poll(slog.New(slog.NewTextHandler(&log, nil)))
		}
		if f.Policy().Len() != rules || f.Broken() != broken {
			t.Errorf("%s: %d rules, and broken is %v", when, f.Policy().Len(), f.Broken())
		}
	}
	write("- path: /a\n- path: /b")
	expect("while it is being written", 1, 1, false)
	expect("once it rests", 1, 2, false)
	write("- path: /a\n  scope: b")
	expect("when it is bad", 5, 2, true)
	must(0, os.Remove(path))
	expect("when it is gone", 5, 2, true)
	write("- path: /a")
	expect("when it is mended", 2, 1, false)
	if strings.Count(log.String(), "level=ERROR") != 2 || !strings.Contains(log.String(), "line 2") {
		t.Errorf("each fault must be reported once, with its line:\n%s", &log)
	}
}
