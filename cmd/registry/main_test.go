package main

import (
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/pgtest"
)

func TestMain(m *testing.M) {
	code := pgtest.Main(m)
	harness.Cleanup()
	os.Exit(code)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// sharedDir makes a directory that the private database's own user can pass through.
func sharedDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "registry-")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	must(t, os.Chmod(dir, 0o755))
	return dir
}

// expectExit runs the program to its end, checks the status and the output, and returns the output.
func expectExit(t *testing.T, status int, part string, args ...string) string {
	t.Helper()
	program := harness.Program(t, "registry")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append(os.Environ(), "REGISTRY_LISTEN=127.0.0.1:0")
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || !strings.Contains(string(out), part) {
		t.Errorf("%q: %v\n%s\nwant status %d with %q", args, cmd.ProcessState, out, status, part)
	}
	return string(out)
}

// send returns the status 0 if no whole answer came.
func send(method, url, credential, body string) (int, string) {
	req, _ := http.NewRequest(method, url, strings.NewReader(body))
	req.Header.Set("Authorization", "Bearer "+credential)
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, err.Error()
	}
	defer res.Body.Close()
	answer, err := io.ReadAll(res.Body)
	if err != nil {
		return 0, err.Error()
	}
	return res.StatusCode, string(answer)
}

func expectGet(t *testing.T, url, credential string, want int) string {
	t.Helper()
	status, body := send(http.MethodGet, url, credential, "")
	if status != want {
		t.Fatalf("GET %s: got %d %s, want %d", url, status, body, want)
	}
	return body
}
