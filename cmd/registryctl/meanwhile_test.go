package main

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
)

// beforeSecondRead makes a change between the CLI's first and second GET of path.
func (b *logBench) beforeSecondRead(path string, change func()) {
	registry, err := url.Parse(b.url)
	b.check(err)
	var reads atomic.Int32
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet && r.URL.Path == path && reads.Add(1) == 2 {
			change()
		}
		httputil.NewSingleHostReverseProxy(registry).ServeHTTP(w, r)
	}))
	b.Cleanup(front.Close)
	b.url = front.URL
}

func TestAFollowerNoticesARestoreBetweenTwoPages(t *testing.T) {
	b := newLogBench(t)
	b.addEvents(110)
	out := b.run(0, `{"seq":109,`, "audit", "--state", "whole.state")
	if lines := bytes.Count(out, []byte("\n")); lines != 110 {
		t.Errorf("110 events gave %d lines", lines)
	}
	b.beforeSecondRead("/v1/audit", func() { b.tamper(`UPDATE journal SET salt = md5(salt) WHERE seq = 99`) })
	b.run(1, "does not hold event 99", "audit", "--state", "cut.state")
}

func TestAnImportCorrectsOnlyWhatItShowed(t *testing.T) {
	b := newLogBench(t)
	b.run(0, "", "keygen", "--out", "a.pem")
	b.run(0, "", "agents", "register", "bot", "--key", "a.pem", "--capability", "pay")
	b.check(os.WriteFile(filepath.Join(b.home, "a.csv"), []byte("agent_id,capabilities\nbot,pay\n"), 0o600))
	b.beforeSecondRead("/v1/agents/bot", func() {
		if _, err := b.admin.CorrectAgent(t.Context(), "bot", api.Correction{Capabilities: &[]string{"read"}}); err != nil {
			t.Error(err)
		}
	})
	b.run(1, "has changed since the preview", "agents", "import", "a.csv", "--update")
}
