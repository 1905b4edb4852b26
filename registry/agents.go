package registry

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

func agentNotFound(id string) error {
	return refuse(NotFound, "agent_not_found", "no agent has the id %.300q: check it with `registryctl agents list`", id)
}

// readAgent reads an agent from the database, and brings the mirror up to the same moment.
func (r *Registry) readAgent(ctx context.Context, id string) (*store.Agent, error) {
	if !aip.ValidAgentID(id) {
		return nil, agentNotFound(id)
	}
	if err := r.available(); err != nil {
		return nil, err
	}
	a, head, err := r.store.Agent(ctx, id)
	if errors.Is(err, store.ErrNotFound) {
		return nil, agentNotFound(id)
	} else if err != nil {
		return nil, err
	}
	return a, r.catchUp(ctx, head)
}

func lockAgent(tx *store.Tx, id string) (*store.Agent, error) {
	if !aip.ValidAgentID(id) {
		return nil, agentNotFound(id)
	}
	a, err := tx.Agent(id)
	if errors.Is(err, store.ErrNotFound) {
		return nil, agentNotFound(id)
	}
	return a, err
}

func statusOf(a *store.Agent, now time.Time) api.AgentStatus {
	if a.Status == api.AgentActive && !now.Before(a.ExpiresAt) {
		return api.AgentExpired
	}
	return a.Status
}

// mayIssue is the one status check of every path that issues. Only an admin's paths allow more than active.
func mayIssue(a *store.Agent, now time.Time, also ...api.AgentStatus) error {
	status := statusOf(a, now)
	if a.Unvouched && status != api.AgentRevoked {
		return refuse(Conflict, "agent_unvouched", "a restore could not tell whether the agent %s, or its key, was revoked after the backup: "+
			"an admin must find out, and then revoke or reinstate it", a.ID)
	}
	if status == api.AgentActive || (status != api.AgentRevoked && slices.Contains(also, status)) {
		return nil
	}
	remedy := map[api.AgentStatus]string{
		api.AgentRevoked:   "that is final, so register under a new id with a new key",
		api.AgentSuspended: "an admin must reinstate it",
		api.AgentExpired:   "an admin must renew it",
	}
	return refuse(Conflict, "agent_"+string(status), "the agent %s is %s: %s", a.ID, status, remedy[status])
}

// setAID signs aid, and puts it in a's row.
func setAID(a *store.Agent, aid *aip.AID, keys *keyring, root aip.Signer) (err error) {
	a.AID, err = aid.Sign(root)
	a.SigningKey, a.Damaged, a.Operator = keys.active(aip.PurposeRoot).Serial, false, aid.Operator
	a.Revision, a.ExpiresAt, a.NeededUntil = max(a.Revision, aid.Revision), aid.ExpiresAt, later(a.NeededUntil, aid.ExpiresAt)
	return err
}

func hashAID(document []byte) string {
	sum := sha256.Sum256(document)
	return hex.EncodeToString(sum[:])
}

// recordAID journals a's new AID. The caller stores the row.
func recordAID(tx *store.Tx, a *store.Agent, event api.Event) {
	event.AIDHash = hashAID(a.AID)
	a.LogIndex = tx.Append(event)
	tx.Head.AIDHorizon = later(tx.Head.AIDHorizon, a.ExpiresAt)
}

// shownKeys bounds the keys in a record.
const shownKeys = 32

func (r *Registry) record(ctx context.Context, a *store.Agent) (api.Agent, error) {
	records, err := r.records(ctx, a)
	if err != nil {
		return api.Agent{}, err
	}
	return records[0], nil
}

func (r *Registry) records(ctx context.Context, agents ...*store.Agent) ([]api.Agent, error) {
	spans := make([]store.KeySpan, len(agents))
	for i, a := range agents {
		spans[i] = store.KeySpan{AgentID: a.ID, From: max(0, keyCount(a)-shownKeys), To: a.ArchivedKeys}
	}
	archived, err := r.store.ArchivedKeys(ctx, spans...)
	if err != nil {
		return nil, err
	}
	records := make([]api.Agent, len(agents))
	for i, a := range agents {
		keys := slices.Concat(archived[i], a.Keys)
		records[i] = r.describe(a, keys[max(0, len(keys)-shownKeys):])
	}
	return records, nil
}

func keyCount(a *store.Agent) int64 { return a.ArchivedKeys + int64(len(a.Keys)) }

// AgentKeys pages through all the keys that an agent ever had, oldest first.
func (r *Registry) AgentKeys(ctx context.Context, id string, page api.Page) (list api.AgentKeyList, err error) {
	after, err := seqCursor(page)
	if err != nil {
		return list, err
	}
	a, err := r.readAgent(ctx, id)
	if err != nil {
		return list, err
	}
	from := min(after, keyCount(a)-1) + 1
	to := min(from+int64(page.Limit), keyCount(a))
	archived, err := r.store.ArchivedKeys(ctx, store.KeySpan{AgentID: a.ID, From: from, To: min(to, a.ArchivedKeys)})
	if err != nil {
		return list, err
	}
	list.Keys = slices.Concat(archived[0], a.Keys[max(0, from-a.ArchivedKeys):max(0, to-a.ArchivedKeys)])
	if to < keyCount(a) {
		list.NextCursor = strconv.FormatInt(to-1, 10)
	}
	return list, nil
}

func (r *Registry) describe(a *store.Agent, history []api.AgentKey) api.Agent {
	document := a.AID
	if r.view().keys.revoked(a.SigningKey) {
		var err error
		if document, err = strictjson.CanonicalWithout(a.AID, "registry_signature"); err != nil {
			document = []byte("{}")
		}
	}
	return api.Agent{AgentID: a.ID, Status: statusOf(a, r.clock.Now()), AID: document,
		PublicKey: a.Key().PublicKey, Thumbprint: a.Key().Thumbprint, KeyHistory: history, OlderKeys: keyCount(a) - int64(len(history)),
		LogIndex: a.LogIndex, SPIFFEID: r.spiffeID(a.ID), Unvouched: a.Unvouched && a.Status != api.AgentRevoked}
}

// readSigned is readAgent, with the AID first moved off a revoked key if it can be.
func (r *Registry) readSigned(ctx context.Context, id string) (a *store.Agent, err error) {
	err = r.retryStale(ctx, func() error {
		if a, err = r.readAgent(ctx, id); err != nil {
			return err
		}
		if err := r.resignDead(ctx, a); err != nil {
			return err
		}
		if r.awaitsSignature(a) {
			return errStale
		}
		return nil
	})
	return a, err
}

// Agent returns an agent's record.
func (r *Registry) Agent(ctx context.Context, id string) (api.Agent, error) {
	a, err := r.readSigned(ctx, id)
	if err != nil {
		return api.Agent{}, err
	}
	return r.record(ctx, a)
}

// freshRecord is the record of a row that was just read or written, unless its root has been revoked.
func (r *Registry) freshRecord(ctx context.Context, a *store.Agent) (api.Agent, error) {
	if r.awaitsSignature(a) {
		return r.Agent(ctx, a.ID)
	}
	return r.record(ctx, a)
}

// AID returns an agent's AID, exactly as it was signed.
func (r *Registry) AID(ctx context.Context, id string) ([]byte, error) {
	a, err := r.readSigned(ctx, id)
	if err != nil {
		return nil, err
	}
	if r.view().keys.revoked(a.SigningKey) {
		if a.Damaged {
			_, err = storedAID(r.view().keys, a)
		}
		return nil, cmp.Or[error](err, refuse(Gone, "aid_withdrawn",
			"the key that signed this AID is revoked, and the agent is %s, so it was not signed again", statusOf(a, r.clock.Now())))
	}
	return a.AID, nil
}

// Agents searches, in the order of ids.
func (r *Registry) Agents(ctx context.Context, filter api.AgentFilter, page api.Page) (api.AgentList, error) {
	statuses := []api.AgentStatus{"", api.AgentActive, api.AgentSuspended, api.AgentRevoked, api.AgentExpired}
	if !slices.Contains(statuses, filter.Status) {
		return api.AgentList{}, invalid("status must be active, suspended, revoked or expired")
	}
	if page.Cursor != "" && !aip.ValidAgentID(page.Cursor) {
		return api.AgentList{}, errCursor
	}
	if err := r.sync(ctx); err != nil {
		return api.AgentList{}, err
	}
	var err error
	if filter.RegisteredBy, err = r.credentialID(ctx, "registered_by", filter.RegisteredBy); err != nil {
		return api.AgentList{}, err
	}
	agents, err := r.store.Agents(ctx, store.AgentQuery{AgentFilter: filter, Now: r.clock.Now(), After: page.Cursor}, page.Limit+1)
	if err != nil {
		return api.AgentList{}, err
	}
	var list api.AgentList
	agents, list.NextCursor = cut(agents, page, func(a *store.Agent) string { return strings.ToLower(a.ID) })
	list.Agents, err = r.found(ctx, agents)
	return list, err
}

// ExpiringAgents returns the active agents whose AIDs expire first, within the given time.
func (r *Registry) ExpiringAgents(ctx context.Context, within time.Duration, limit int) ([]api.Agent, error) {
	agents, err := r.store.ExpiringAgents(ctx, r.clock.Now(), r.clock.Now().Add(within), limit)
	if err != nil {
		return nil, err
	}
	return r.found(ctx, agents)
}

// found returns the records of a search, which works without the signer: a record leaves a dead signature out.
func (r *Registry) found(ctx context.Context, agents []*store.Agent) ([]api.Agent, error) {
	_ = r.resignDead(ctx, agents...)
	return r.records(ctx, agents...)
}
