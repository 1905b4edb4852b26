package web

import (
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aap"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/web/internal/overload"
)

// attester serves AAP, within the specification's three limits for each address.
type attester struct {
	registry                     *registry.Registry
	challenges, proofs, failures *overload.Buckets[netip.Addr]
}

func (s *Server) aapRoutes() []route {
	a := &attester{registry: s.registry}
	if s.config.RateLimit != 0 {
		a.challenges = overload.NewBuckets[netip.Addr](10, time.Minute, rateLimited)
		a.proofs = overload.NewBuckets[netip.Addr](10, time.Minute, rateLimited)
		a.failures = overload.NewBuckets[netip.Addr](5, time.Minute, rateLimited)
	}
	return []route{
		{http.MethodPost, "/aap/v1/challenge", public, ordinary, a.challenge, failAAP},
		{http.MethodPost, "/aap/v1/verify", public, ordinary, a.verify, failAAP},
		{http.MethodGet, "/aap/v1/health", public, vital, a.health, failAAP},
	}
}

func (a *attester) challenge(c *call) error {
	if err := a.challenges.Take(c.network()); err != nil {
		return err
	}
	return c.answer(a.registry.Challenge(c.ctx()))
}

func (a *attester) verify(c *call) error {
	if a.failures != nil && a.failures.Get(c.network()).Tokens() < 1 {
		return a.failures.Refusal()
	}
	if err := a.proofs.Take(c.network()); err != nil {
		return err
	}
	var proof aap.Proof
	var result aap.Result
	if err := strictjson.DecodeOpen(c.body, &proof); err != nil {
		result.Error = "Malformed proof: " + err.Error()
	} else if result, err = a.registry.Attest(c.ctx(), proof); err != nil || result.Verified {
		return c.answer(result, err)
	}
	if a.failures != nil {
		a.failures.Get(c.network()).Reserve() // may run into debt, so failures sent at once all count
	}
	return c.reply(http.StatusBadRequest, result)
}

func (a *attester) health(c *call) error {
	health := aap.Healthy()
	if a.registry.Health().Database != "ok" { // AAP needs no signer
		health.Status = api.Unhealthy
		return c.reply(http.StatusServiceUnavailable, health)
	}
	return c.reply(http.StatusOK, health)
}

func failAAP(c *call, r refusal) error {
	return c.reply(r.status, aap.Result{Error: strings.ToValidUTF8(r.detail, "\uFFFD")})
}
