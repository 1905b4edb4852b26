//go:build e2e

package console_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/pgtest"
)

func TestMain(m *testing.M) {
	code := pgtest.Main(m)
	harness.Cleanup()
	os.Exit(code)
}

const (
	markup  = `<img id=planted src=x onerror=alert(1)><script>alert(2)</script>`
	escapes = "\x1b[2J\x1b]0;title\a\u009b31m\u202e"
)

type site struct {
	*harness.Registry
	t *testing.T
}

// newSite starts a registry with an ordinary agent, and one whose name and metadata hold HTML and terminal escapes.
func newSite(t *testing.T) site {
	s := site{harness.Serve(t, t.TempDir(), "--database-url", pgtest.URL(t)), t}
	s.register("billing-bot", "--capability", "invoices.read")
	s.register("odd-bot", "--name", markup+escapes, "--metadata", `{"note": "</pre>`+markup+`\u001b[2J\u009b31m\u202e"}`)
	return s
}

func (s site) register(id string, flags ...string) {
	key := filepath.Join(s.t.TempDir(), "agent.pem")
	s.ctl("keygen", "--out", key)
	s.ctl(append([]string{"agents", "register", id, "--key", key}, flags...)...)
}

// ctl runs registryctl, and fails the test if it prints anything that a terminal would obey.
func (s site) ctl(args ...string) string {
	s.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := s.Ctl(s.t, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		s.t.Fatalf("registryctl %q: %v\n%s", args, err, &stderr)
	}
	if all := stdout.String() + stderr.String(); strings.ContainsAny(all, "\x1b\a\u009b\u202e") {
		s.t.Errorf("registryctl %q printed %q", args, all)
	}
	return strings.TrimSpace(stdout.String())
}

func read[T any](s site, args ...string) (value T) {
	s.t.Helper()
	if err := strictjson.Unmarshal([]byte(s.ctl(append(args, "--json")...)), &value); err != nil {
		s.t.Fatal(err)
	}
	return value
}

func (s site) key(purpose aip.Purpose, status aip.KeyStatus) (kid string) {
	for _, key := range read[api.KeyList](s, "keys", "list").Keys {
		if key.Purpose == purpose && key.Status == status {
			kid = key.Kid
		}
	}
	return kid
}

func TestSignInFindRevokeAndRotate(t *testing.T) {
	s, b := newSite(t), newBrowser(t)
	link := s.ctl("console")
	b.open(link) // as a previewer would, scripts and all
	b.open(s.URL + "/")
	b.click("#console")
	b.sees("h1", "Sign in")
	b.open(s.URL + "/")
	b.open(link)
	if address := evaluate[string](b, "location.href"); address != s.URL+"/console/sign-in" {
		t.Errorf("the address bar keeps %s", address)
	}
	b.load(200, chromedp.KeyEvent("\r"))
	b.sees("h1", "Overview")
	if cookie := evaluate[string](b, "document.cookie"); cookie != "" {
		t.Errorf("scripts can read %s", cookie)
	}

	b.click(`nav a[href$="agents"]`)
	b.submit(200, "#search", "DD-B")
	if rows := b.text("#agents"); !strings.Contains(rows, markup) || strings.Contains(rows, "billing-bot") {
		t.Fatalf("the search found:\n%s", rows)
	}
	planted := `document.querySelectorAll("#planted, main script").length`
	elements := evaluate[int](b, planted)
	b.click("#agents a")
	b.sees("#name", markup+`\x1b[2J`)
	b.sees("#metadata", "</pre>"+markup+`\u001b[2J`)
	b.sees("#proof", "included")
	if elements += evaluate[int](b, planted); elements > 0 {
		t.Errorf("the agent's text made %d elements", elements)
	}

	b.click("#revoke")
	b.sees("main", "This cannot be undone")
	if status := read[api.Agent](s, "agents", "show", "odd-bot").Status; status != api.AgentActive {
		t.Fatalf("before the confirmation, the agent is %s", status)
	}
	b.submit(200, "#reason", "private_key_compromise")
	b.sees("#status", "revoked")
	b.sees("#history", "private_key_compromise")
	if list := s.ctl("revocations", "list"); !strings.Contains(list, "odd-bot") || strings.Contains(list, "billing-bot") {
		t.Errorf("the list is:\n%s", list)
	}

	active, spare := s.key("root", "active"), s.key("root", "pending")
	b.click(`nav a[href$="keys"]`)
	b.click("#rotate-root")
	b.click("#confirm")
	b.sees("#done", "is now active")
	if s.key("root", "active") != spare || s.key("root", "deprecated") != active {
		t.Errorf("after the rotation:\n%s", s.ctl("keys", "list"))
	}

	b.click("#sign-out")
	b.open(s.URL + "/console/keys")
	b.sees("h1", "Sign in")
	b.open(link)
	b.load(401, chromedp.Click(chromedp.CSS("#sign-in")))
	if _, code, _ := strings.Cut(link, "#"); strings.Contains(s.Output(), code) {
		t.Errorf("the link is in the log:\n%s", s.Output())
	}
}

func TestTheCLIShowsEscapesAsText(t *testing.T) {
	s := newSite(t)
	s.ctl("agents", "suspend", "odd-bot", "--reason", markup+escapes, "--yes")
	for _, command := range []string{"agents show odd-bot", "agents show odd-bot --json", "agents list", "agents list --json", "audit", "audit --json"} {
		if out := s.ctl(strings.Fields(command)...); !strings.Contains(out, "<img id=planted") {
			t.Errorf("registryctl %s does not show the text:\n%s", command, out)
		}
	}
	if out := s.ctl("agents", "show", "odd-bot"); !strings.Contains(out, markup+`\x1b[2J`) {
		t.Errorf("the escapes are not spelled out:\n%s", out)
	}
}

func TestOnAPhoneWithoutJavaScriptAsLocalhost(t *testing.T) {
	s, b := newSite(t), newBrowser(t)
	long := strings.Repeat("long", 64)
	s.register(long, "--name", long, "--operator", long, "--capability", long[:128])
	b.do(chromedp.EmulateViewport(360, 740))
	if _, err := chromedp.Call(b.ctx, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true}); err != nil {
		t.Fatal(err)
	}
	console := strings.Replace(s.URL, "127.0.0.1", "localhost", 1) + "/console/"
	link := s.ctl("console")
	b.open(strings.Replace(link, "127.0.0.1", "localhost", 1))
	b.submit(200, "#secret", link)
	b.open(console + "agents/" + long)
	b.click("#suspend")
	b.click("#confirm")
	b.sees("#status", "suspended")
	for _, path := range []string{"", "agents", "agents/odd-bot", "agents/" + long, "agents/" + long + "/revoke", "keys", "revocations", "audit",
		"bulk/revoke?search=" + long} {
		b.open(console + path)
		if width := evaluate[int](b, "document.documentElement.scrollWidth"); width > 360 {
			t.Errorf("%s is %d pixels wide", path, width)
		}
	}
}
