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
)

// attester serves AAP, within the specification's three limits for each address.
type attester struct {
	registry                     *registry.Registry
	challenges, proofs, failures *buckets[netip.Addr]
}

func (s *Server) aapRoutes() []route {
	a := &attester{registry: s.registry}
	if s.config.RateLimit != 0 {
		a.challenges, a.proofs = newBuckets[netip.Addr](10, time.Minute), newBuckets[netip.Addr](10, time.Minute)
		a.failures = newBuckets[netip.Addr](5, time.Minute)
	}
	return []route{
		{http.MethodPost, "/aap/v1/challenge", public, ordinary, a.challenge, failAAP},
		{http.MethodPost, "/aap/v1/verify", public, ordinary, a.verify, failAAP},
		{http.MethodGet, "/aap/v1/health", public, vital, a.health, failAAP},
	}
}

func (a *attester) challenge(c *call) error {
	if err := a.challenges.take(c.network()); err != nil {
		return err
	}
	return c.answer(a.registry.Challenge(c.ctx()))
}

func (a *attester) verify(c *call) error {
	if a.failures != nil && a.failures.get(c.network()).Tokens() < 1 {
		return a.failures.refusal()
	}
	if err := a.proofs.take(c.network()); err != nil {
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
		a.failures.get(c.network()).Reserve() // may run into debt, so failures sent at once all count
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
