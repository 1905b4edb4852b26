package agents

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/registry/internal/trust"
	"github.com/agentroot/agentroot/store"
)

// JoinRoute is the path that a join's proof names.
const JoinRoute = "/v1/join"

// A joining is a request to join that has passed every check that needs no lock. Only checkJoin makes one.
type joining struct {
	actor        journal.Actor
	identity     *trust.Identity
	id           string
	key          aip.PublicKey
	proof        store.Spend
	capabilities []string
	life         time.Duration
}

// Join makes an instance of whoever holds a key and an identity token that a rule accepts.
// If the key has joined before, its AID is renewed, and created is false.
func (s *Service) Join(ctx context.Context, actor journal.Actor, req api.Join) (record api.Agent, created bool, err error) {
	j, err := s.checkJoin(ctx, actor, req)
	if err != nil {
		return api.Agent{}, false, err
	}
	err = s.RetryStale(ctx, func() error {
		_, err := s.Read(ctx, j.id)
		created = err != nil && refusal.Explain(err).Kind == refusal.NotFound
		if created {
			record, err = s.firstJoin(ctx, j)
		} else if err == nil {
			record, err = s.reissue(ctx, j.actor, j.id, func(a *store.Agent) (*reissue, error) { return s.planRejoin(ctx, j, a) })
		}
		return err
	})
	return record, created, err
}

func (s *Service) checkJoin(ctx context.Context, actor journal.Actor, req api.Join) (j *joining, err error) {
	// Whatever credential came with the request, the rule alone admits it.
	j = &joining{actor: journal.Proved(journal.Actor{Address: actor.Address}, trust.Subject(req.Rule))}
	if j.key, err = input.PublicKey("public_key", req.PublicKey); err != nil {
		return nil, err
	}
	if j.capabilities, err = input.Capabilities(req.Capabilities); err != nil {
		return nil, err
	}
	proof, err := s.checkProof(req.Proof, true, j.key.Thumbprint(), j.key, JoinRoute)
	if err != nil {
		return nil, err
	}
	j.proof = *proof
	if j.identity, err = s.Trust.Identify(ctx, req.Rule, api.GrantsAgent, req.IdentityToken); err != nil {
		return nil, err
	}
	rule := j.identity.Rule
	if i := slices.IndexFunc(j.capabilities, func(c string) bool { return !aip.Covers(rule.Capabilities, c) }); i >= 0 {
		return nil, refusal.New(refusal.Forbidden, "outside_grant", "capabilities holds %q, which the rule does not give: remove it, or leave capabilities out", j.capabilities[i])
	}
	if j.capabilities == nil {
		j.capabilities = rule.Capabilities
	}
	j.id = instanceID(j.identity.Workload, j.key)
	j.life = s.life(time.Duration(rule.TTL) * time.Second)
	return j, nil
}

// instanceID takes 80 bits from the key, in letters of one case, since ids ignore case.
func instanceID(workload string, key aip.PublicKey) string {
	sum := sha256.Sum256([]byte(key.Thumbprint()))
	return workload + "@" + strings.ToLower(base32.StdEncoding.EncodeToString(sum[:10]))
}

// event names the identity token, so that an auditor can find the job or the pod in its issuer's own records.
func (j *joining) event(kind string) api.Event {
	shown := func(claim string) string {
		return input.SecretPattern.ReplaceAllString(j.identity.Claims.Text(claim), "(a credential)")
	}
	reason := fmt.Sprintf("sub %.256s", shown("/sub"))
	if jti := shown("/jti"); jti != "" {
		reason += fmt.Sprintf(", jti %.64s", jti)
	}
	return j.actor.Event(kind, j.id, reason)
}

// admit makes the checks that the first join and each later one need under the lock.
func (j *joining) admit(tx *store.Tx) error {
	if err := j.identity.Stands(tx); err != nil {
		return err
	}
	entry, err := tx.Revocation(aip.WorkloadEntry(j.identity.Workload))
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	if entry.Listed {
		return refusal.New(refusal.Forbidden, "workload_revoked", "the workload %s is revoked: an admin can let it join again, with `registryctl trust allow`", j.identity.Workload)
	}
	if fresh, err := tx.Spend(j.proof); err != nil || !fresh {
		return cmp.Or(err, error(refusal.ErrReplayed))
	}
	return j.identity.Admit(tx, j.key.Thumbprint())
}

func (s *Service) firstJoin(ctx context.Context, j *joining) (api.Agent, error) {
	reg := &registration{actor: j.actor, proof: j.proof.Nonce, aid: aip.AID{AgentID: j.id, Workload: j.identity.Workload,
		PublicKey: j.key.PEM(), KeyAlgorithm: j.key.Algorithm(),
		Capabilities: j.capabilities, Description: aip.Description{Operator: j.identity.Rule.Operator}}}
	reg.agent = store.Agent{RegisteredBy: trust.Subject(j.identity.Rule.Name), RequestHash: []byte{}, TTL: j.life}
	s.draft(reg, j.key, j.life)
	if err := s.signFirst(ctx, reg, j.event(journal.EventAgentRegistered)); err != nil {
		return api.Agent{}, err
	}
	err := s.CommitOn(ctx, journal.Normal, j.actor, func(tx *store.Tx) error {
		if err := j.admit(tx); err != nil {
			return err
		}
		job := &journal.Job{Request: reg}
		if err := cmp.Or(registrar{}.Apply(tx, []*journal.Job{job}), job.Err); err != nil || reg.repeats == nil {
			return err
		}
		return refusal.ErrStale // another request has just joined with this key, so this one renews
	})
	if err != nil {
		return api.Agent{}, err
	}
	return s.freshRecord(ctx, &reg.agent)
}

// planRejoin renews an instance, also after its AID has expired, by what its rule says today.
func (s *Service) planRejoin(ctx context.Context, j *joining, a *store.Agent) (*reissue, error) {
	if a.Rule() == "" || a.Key().Thumbprint != j.key.Thumbprint() {
		return nil, errKeyTaken("public_key")
	}
	if a.Rule() != j.identity.Rule.Name {
		return nil, refusal.New(refusal.Conflict, "key_taken", "public_key joined under the rule %s: renew under that one, or join with a new key", a.Rule())
	}
	if err := s.MayAct(a, api.AgentExpired); err != nil {
		return nil, err
	}
	remembered, err := s.Store.Remembered(ctx, a.ID)
	if err != nil {
		return nil, err
	}
	_, corrected := remembered.Find(aip.EntryID{List: aip.SupersededAIDs, ID: a.ID})
	a.TTL = max(a.TTL, j.life) // after a restore, this tells how long its lost AIDs may last
	return &reissue{
		event: j.event(journal.EventAgentRenewed),
		also:  j.admit,
		edit: func(aid *aip.AID) error {
			aid.ExpiresAt = aid.IssuedAt.Add(j.life)
			if corrected { // joining again must not undo what an admin did
				aid.Capabilities = aip.Intersect(aid.Capabilities, j.capabilities)
			} else {
				aid.Capabilities = j.capabilities
				aid.Operator = j.identity.Rule.Operator
			}
			return nil
		},
	}, renewals(j.life).take(&a.RenewalsPaid, s.Clock.Now())
}

// checkNotInstance guards the other ways to a longer life. An instance lasts only while its issuer vouches for it.
func checkNotInstance(a *store.Agent) error {
	if a.Rule() == "" {
		return nil
	}
	return refusal.New(refusal.Conflict, "agent_joined", "the agent %s joined under a trust rule: it renews by joining again, and a new key joins as a new instance", a.ID)
}
