package main

import (
	"encoding/json"
	"encoding/pem"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/test/clitest"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/issuertest"
	"github.com/agentroot/agentroot/test/registrytest"
)

type suite struct{ m *testing.M }

func (s suite) Run() int {
	// This is the longest package. With one test at a time, as in make test, it would end long after the others.
	flag.Parse()
	if flag.Lookup("test.parallel").Value.String() == "1" {
		_ = flag.Set("test.parallel", "2") // cannot fail
	}
	return registrytest.Main(s.m)
}

// A test may start this binary as registryctl. Under a name that is not listed it would run the tests again, without end.
func TestMain(m *testing.M) {
	testscript.Main(suite{m}, map[string]func(){"registryctl": main, "registryctl-race": main})
}

func TestEveryCommandHasAnExample(t *testing.T) { clitest.CheckExamples[grammar](t, "registryctl") }

// TestScripts gives each script in testdata a local registry of its own, at $URL and behind TLS at $TLS_URL.
//
// Under the race detector each start is slow. So scripts run a plain build as registryctl, and this
// test's own binary, as registryctl-race, for the commands that are concurrent.
func TestScripts(t *testing.T) {
	bin := filepath.Dir(harness.Program(t, "registryctl"))
	testscript.Run(t, testscript.Params{Dir: "testdata", RequireExplicitExec: true, Deadline: time.Now().Add(5 * time.Minute),
		Setup: func(env *testscript.Env) error {
			r := registrytest.New(t)
			target, err := url.Parse(r.URL)
			if err != nil {
				return err
			}
			front := httptest.NewUnstartedServer(httputil.NewSingleHostReverseProxy(target))
			front.Config.ErrorLog = log.New(io.Discard, "", 0) // some handshakes are meant to fail
			front.StartTLS()
			website := httptest.NewServer(http.NotFoundHandler())
			env.Defer(front.Close)
			env.Defer(website.Close)
			env.Values["stop"] = r.Stop
			env.Setenv("PATH", bin+string(os.PathListSeparator)+env.Getenv("PATH"))
			platform := issuertest.New(t, r.URL, r.Now)
			env.Values["platform"] = platform
			env.Setenv("ISSUER", platform.URL)
			data := filepath.Join(env.WorkDir, "data")
			env.Vars = append(env.Vars, "REGISTRY_DATA_DIR="+data, "URL="+r.URL, "TLS_URL="+front.URL, "WEBSITE_URL="+website.URL,
				"HOSTILE=[\x1b\u009b\u202e]", "GORACE=atexit_sleep_ms=0")
			return errors.Join(os.Mkdir(data, 0o700),
				os.WriteFile(filepath.Join(data, cli.URLFile), []byte(r.URL+"\n"), 0o600),
				os.WriteFile(filepath.Join(data, cli.AdminCredentialFile), []byte(r.Admin+"\n"), 0o600),
				os.WriteFile(filepath.Join(env.WorkDir, "ca.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: front.Certificate().Raw}), 0o600))
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// capture NAME PATTERN sets a variable to the pattern's group in the last output.
			"capture": func(ts *testscript.TestScript, _ bool, args []string) {
				match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
				if match == nil {
					ts.Fatalf("no match for %s", args[1])
				}
				ts.Setenv(args[0], match[1])
			},
			// await FILE TEXT waits until a file holds the text.
			"await": func(ts *testscript.TestScript, _ bool, args []string) {
				for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
					if text, _ := os.ReadFile(ts.MkAbs(args[0])); strings.Contains(string(text), args[1]) {
						return
					}
				}
				ts.Fatalf("%s never held %q", args[0], args[1])
			},
			// mint FILE [CLAIMS] saves a new token from the issuer at $ISSUER, with any changes to its claims.
			"mint": func(ts *testscript.TestScript, _ bool, args []string) {
				var changes issuertest.Members
				ts.Check(json.Unmarshal([]byte(append(args, "{}")[1]), &changes))
				ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(ts.Value("platform").(*issuertest.Issuer).Token(changes)), 0o600))
			},
			"stop-registry": func(ts *testscript.TestScript, _ bool, _ []string) { ts.Value("stop").(func())() },
		}})
}

func TestWatchReportsEachChangeOnce(t *testing.T) {
	entries := func(reason string, ids ...string) (l aip.Entries) {
		for _, id := range ids {
			l.Add(aip.Revocation{EntryID: aip.EntryID{List: aip.RevokedAgents, ID: id}, Reason: reason})
		}
		return l
	}
	var held aip.Revocations
	for _, step := range []struct {
		list aip.List
		want string
	}{
		{aip.List{Entries: entries("suspended", "a", "b")}, "added a;added b;"},
		{aip.List{Since: new(int64), Entries: entries("suspended", "b", "c"), Removed: new(entries("", "a", "unknown"))}, "removed a;added c;"},
		{aip.List{Entries: entries("stolen", "b")}, "removed c;added b;"},
		{aip.List{Since: new(int64)}, ""},
	} {
		var got string
		for verb, r := range changes(&held, &step.list) {
			got += fmt.Sprintf("%s %s;", verb, r.ID)
		}
		if held.Apply(&step.list); got != step.want {
			t.Errorf("got %q, want %q", got, step.want)
		}
	}
}

func FuzzMoment(f *testing.F) {
	for _, seed := range []string{"30d", "2030-01-31", "2030-01-31T12:00:00+02:00", "tomorrow"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var m moment
		if m.UnmarshalText([]byte(text)) == nil && (m.ago().After(m.ahead()) || m.ahead().Location() != time.UTC) {
			t.Fatalf("%q gives %v and %v", text, m.ago(), m.ahead())
		}
	})
}
