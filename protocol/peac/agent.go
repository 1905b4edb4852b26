package peac

import (
	"context"
	"slices"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// KeyGrace is how long an agent's key still verifies after a rotation.
const KeyGrace = time.Hour

// Registry is what verification asks of a trusted registry.
type Registry interface {
	// Owner returns the agent that has or had a key, or nil. With proved, the agent must have proved the key.
	Owner(ctx context.Context, keyID string, proved bool) (*Agent, error)
	// Spend records a nonce until it expires, and reports whether it was new, to one caller at most.
	Spend(ctx context.Context, nonce aip.Nonce) (fresh bool, err error)
}

// Agent is what the registry knows of a key's owner.
type Agent struct {
	Status api.AgentStatus
	AID    *aip.AID // with its signature checked; needed only where Status is active
	Keys   []api.AgentKey
	// Revocations may be newer than the rest, or nil.
	Revocations *aip.Revocations
}

// IsThumbprint reports whether keyID has the form of those that a registry knows.
func IsThumbprint(keyID string) bool {
	sum, err := jose.Base64.DecodeString(keyID)
	return err == nil && len(keyID) == 43 && len(sum) == 32
}

// stateOf goes by the clock, since the registry may be late to retire a key. The key history is not signed,
// so the AID must bear it out: each rotation issues one.
func (a *Agent) stateOf(key api.AgentKey, now time.Time) aip.KeyStatus {
	if key.Status != aip.StatusDeprecated {
		return key.Status
	}
	recent := func(t time.Time) bool { return now.Before(t.Add(KeyGrace)) }
	if !recent(key.DeprecatedAt) || (a.AID != nil && (a.AID.Revision < 2 || !recent(a.AID.IssuedAt))) {
		return aip.StatusRetired
	}
	return key.Status
}

// key is step 3.
func (a *Agent) key(keyID string, now time.Time) (key aip.PublicKey, _ *Error) {
	i := slices.IndexFunc(a.Keys, func(k api.AgentKey) bool { return k.Thumbprint == keyID })
	if i < 0 {
		return key, unknownKey()
	}
	state, status := a.stateOf(a.Keys[i], now), a.Status
	key, err := a.Keys[i].PublicKey.PublicKey()
	if entry, ok := a.Revocations.Find(aip.EntryID{List: aip.RevokedAgentKeys, ID: key.Thumbprint()}); ok && state.Verifies() {
		if state = aip.StatusRevoked; entry.Reason == "key_rotated" {
			state = aip.StatusRetired
		}
	}
	if status == api.AgentActive {
		if entry, ok := a.Revocations.Find(aip.EntryID{List: aip.RevokedAgents, ID: a.AID.AgentID}); ok && entry.Reason == aip.ReasonSuspended {
			status = api.AgentSuspended
		} else if ok || a.Revocations.CheckWorkload(a.AID.Workload) != nil { // a workload is listed before its instances are
			status = api.AgentRevoked
		} else if !now.Before(a.AID.ExpiresAt) {
			status = api.AgentExpired
		}
	}
	switch {
	case state == aip.StatusRevoked:
		return key, refuse(KeyRevoked, "the key is revoked")
	case status == api.AgentExpired:
		return key, refuse(KeyExpired, "the agent's AID has expired: an admin must renew it")
	case status != api.AgentActive:
		return key, refuse(KeyRevoked, "the agent is %.20s", status)
	case state == aip.StatusRetired:
		return key, refuse(KeyExpired, "the key was replaced, and is retired: sign with the agent's current key")
	case !state.Verifies():
		return key, refuse(KeyUnknown, "the key is %.20s, and verifies nothing yet", state)
	case err != nil || (state == aip.StatusActive && key.PEM() != a.AID.PublicKey):
		return key, refuse(KeyUnknown, "the key is not the one in the agent's AID")
	}
	// A correction has overtaken the record, or an older AID was put back in it.
	if entry, _ := a.Revocations.Find(aip.EntryID{List: aip.SupersededAIDs, ID: a.AID.AgentID}); a.AID.Revision < entry.BelowRevision {
		return key, unavailable(aip.AIDSuperseded)
	}
	return key, nil
}

func unknownKey() *Error {
	return refuse(KeyUnknown, "no registered agent has this key: its id must be its RFC 7638 thumbprint")
}

// Directory returns the agent's key directory, and when it next changes by itself. It holds only the
// keys that verify, since stock libraries ignore peac:status.
func (a *Agent) Directory(now time.Time) (directory aip.JWKS, until time.Time) {
	for _, k := range a.Keys {
		key, refusal := a.key(k.Thumbprint, now)
		if refusal != nil {
			continue
		}
		entry, ends := aip.Publish(key, "", k.Status), a.AID.ExpiresAt
		if entry.ValidFrom = &k.ValidFrom; k.Status == aip.StatusDeprecated {
			entry.DeprecatedAt = &k.DeprecatedAt
			ends = slices.MinFunc([]time.Time{ends, k.DeprecatedAt.Add(KeyGrace)}, time.Time.Compare)
		}
		if until.IsZero() || ends.Before(until) {
			until = ends
		}
		directory.Keys = append(directory.Keys, entry)
	}
	slices.Reverse(directory.Keys) // the current key first
	return directory, until
}
