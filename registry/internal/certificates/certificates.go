// Package certificates owns agents' X.509 certificates: issuing and recording them, the CRLs, and the bundle of CAs.
// The CA's keys are the signing room's.
package certificates

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/svid"
	"github.com/agentroot/agentroot/registry/internal/agents"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/registry/internal/signing"
	"github.com/agentroot/agentroot/store"
)

// Service is the certificate authority.
type Service struct {
	*journal.Journal
	Signing *signing.Service
	List    *revocations.List
	Agents  *agents.Service

	PublicURL string
	TTL       time.Duration // the longest life of a certificate

	published atomic.Pointer[published]
	crls      crls
}

var errTooMany = refusal.New(refusal.Conflict, "too_many_certificates",
	"the agent's key has %d recent certificates: keep one until it nears its expiry, or ask for a shorter ttl", store.MaxCertificates)

// IssueCertificate certifies the current key of the agent whose assertion the actor presents.
func (s *Service) IssueCertificate(ctx context.Context, actor journal.Actor, id string, req api.CertificateRequest) (issued api.Certificate, err error) {
	if req.TTL < 0 {
		return issued, refusal.Invalidf("ttl must be a number of seconds from 1 up, or be left out")
	}
	life := s.TTL
	if req.TTL > 0 && req.TTL < int64(life.Seconds()) {
		life = time.Duration(req.TTL) * time.Second
	}
	a, spend, err := s.authenticate(ctx, actor, id)
	if err != nil {
		return issued, err
	}
	err = s.RetryStale(ctx, func() error {
		issued, err = s.issue(ctx, a, spend, life)
		refused, revoked := errors.AsType[*aip.Error](err)
		if !revoked {
			return err
		}
		// A correction that overtook the request is no fault of the agent's: it gets a certificate under the new AID.
		now, err := s.Agents.Read(ctx, a.ID)
		if err == nil && now.Version != a.Version && now.Key().Thumbprint == a.Key().Thumbprint && s.Agents.MayAct(now) == nil {
			a = now
			return refusal.ErrStale
		}
		return refusal.New(refusal.Forbidden, string(refused.Code), "%s", refused.Detail)
	})
	return issued, err
}

// authenticate returns the agent that asks, if it may be given a certificate. The caller spends the second result.
func (s *Service) authenticate(ctx context.Context, actor journal.Actor, id string) (*store.Agent, *store.Spend, error) {
	assertion := journal.AssertionOf(actor)
	if assertion == nil || !strings.EqualFold(assertion.Subject(), id) {
		return nil, nil, refusal.New(refusal.Unauthenticated, "invalid_assertion", "only the agent itself gets its certificate: send its assertion, with its id as iss and sub")
	}
	a, spend, err := s.Agents.Client(ctx, assertion, agents.Routes("certificate", id, assertion.Subject())...)
	if err != nil {
		return nil, nil, err
	}
	if s.View().Keys.Active(aip.PurposeX509) == nil {
		return nil, nil, signing.ErrNoCA
	}
	return a, spend, s.Agents.MayAct(a)
}

// issue records one certificate, and only then signs it, so that a request which is refused costs the HSM nothing.
// An *aip.Error means that the revocation list ends it.
func (s *Service) issue(ctx context.Context, a *store.Agent, spend *store.Spend, life time.Duration) (issued api.Certificate, err error) {
	aid, err := s.Agents.Claims(a)
	if err != nil {
		return issued, err
	}
	keys, now := s.View().Keys, s.Clock.Seconds()
	ca := keys.Active(aip.PurposeX509)
	id := &svid.Identity{AgentID: a.ID, Workload: aid.Workload, AIDRevision: aid.Revision, Serial: svid.NewSerial(),
		IssuedAt: now, ExpiresAt: clock.Earlier(now.Add(life), aid.ExpiresAt), KeyID: ca.Kid(), Key: aid.Key}
	// The commit point. A failure from here leaves the record of a certificate that nobody holds, which is harmless.
	recorded, err := s.Store.Certify(ctx, store.Certification{Spend: *spend,
		Certificate: store.Certificate{Serial: id.Serial.Bytes(), AgentID: a.ID, AgentKey: id.Key.Thumbprint(),
			Revision: id.AIDRevision, Workload: id.Workload, SigningKey: ca.Serial, ExpiresAt: id.ExpiresAt,
			CountFrom: now.Add(-revocations.Margin)}}) // as long as a CRL would list one
	switch {
	case err != nil:
		return issued, err
	case !recorded.Fresh:
		return issued, refusal.ErrReplayed
	case !recorded.Stored:
		return issued, errTooMany
	}
	spend.ID += "+" // the assertion is spent, so another attempt goes by a nonce that follows from it
	// The record takes no lock, so the head that was read after it settles the race with a revocation. One that committed
	// before that read is seen here, and the certificate is withheld. The CRL of one that commits later finds the record.
	if err := s.CatchUp(ctx, recorded.Head); err != nil {
		return issued, err
	}
	if !s.View().Keys.Active(aip.PurposeX509).CA.Certificate.Equal(ca.CA.Certificate) {
		return issued, refusal.ErrStale
	}
	if err := id.Check(s.Revocations(), now); err != nil {
		return issued, err
	}
	der, err := ca.CA.Issue(id, s.PublicURL+CRLRoute+ca.Kid(), s.Signing.Signer(ctx, keys, aip.PurposeX509))
	if err != nil {
		// Or an agent that keeps asking through an HSM's outage would use up its share. One that hangs outlasts the caller.
		return issued, errors.Join(err, s.Store.ForgetCertificate(context.WithoutCancel(ctx), a.ID, id.Serial.Bytes()))
	}
	return api.Certificate{Certificate: svid.PEM(der), Chain: ca.CA.PEM, Serial: id.SerialText(), ExpiresAt: id.ExpiresAt}, nil
}

// recordsKept is how long a record outlasts its certificate, so that a clock which is an hour ahead loses none.
const recordsKept = time.Hour + 5*time.Minute

// TendRecords deletes the records that are no longer needed, and makes up for any that a wrong clock deleted.
func (s *Service) TendRecords(ctx context.Context) (err error) {
	for more := len(s.View().Keys.CAs) > 0; more; {
		if err := s.Signing.MendCAs(ctx); err != nil {
			return err
		}
		more, err = s.Store.SweepCertificates(ctx, recordsKept, s.Clock.Now())
	}
	return err
}
