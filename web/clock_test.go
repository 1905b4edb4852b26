package web_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestNothingIsDoneOnTheWordOfAJump(t *testing.T) {
	t.Parallel()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	var jump atomic.Int64
	start := time.Now()
	s := newSite(t, func(o *registrytest.Options) {
		o.Registry.Now = func() time.Time { return time.Now().Add(time.Duration(jump.Load())) }
		o.Registry.Uptime = func() time.Duration { return time.Since(start) }
		o.Registry.Log = slog.New(slog.NewTextHandler(log, nil))
	})
	logged := func(text string) func() bool {
		return func() bool {
			lines, _ := os.ReadFile(log.Name())
			return strings.Contains(string(lines), text)
		}
	}
	revoked, agent := s.register("revoked"), s.register("agent")
	s.revoke("agent", revoked.id)
	s.admin("POST /v1/keys/rotate", api.RotateKey{Purpose: aip.PurposeRoot, Force: true}).want(200)
	before := s.stats()

	jump.Store(int64(2 * 365 * 24 * time.Hour))
	s.do("GET /health", "", nil).want(503, "the clock has jumped by 17520h")
	s.do("GET /ready", "", nil).want(503, "clock_jumped")
	s.do("GET /v1/revocations", "", nil).want(503, "clock_jumped")
	s.do("POST /v1/verify", "", api.Verify{AID: agent.record.AID}).want(503, "clock_jumped")
	s.admin("POST /v1/agents", newHolder("new").registration()).want(503, "clock_jumped")
	s.askToken(agent).want(503)
	s.do("GET /v1/jwks", "", nil).want(200)
	s.do("GET /metrics", "", nil).want(200, "agentroot_clock_jump_seconds 6.307")
	s.until("the jump is logged", logged(`level=ERROR msg="the clock jumped, so`))
	s.is("background work runs", s.Registry.RunChores(t.Context()) == nil, false)

	jump.Store(0)
	s.until("its end is logged", logged("the clock is back"))
	s.is("what is stored", s.stats(), before)
	s.is("verdicts", []string{s.judgeAID(revoked.record.AID), s.judgeToken(s.token(agent))}, "[agent_revoked valid]")
	s.do("GET /health", "", nil).want(200, "degraded", "a clock jumped")
}
