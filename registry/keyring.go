package registry

import (
	"errors"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/store"
)

// settleTime is how long a newly active key waits before its first signature. By then every
// replica shows it as active, so a verifier that refetches the JWKS from any of them succeeds.
const settleTime = 5 * pollInterval / 2

// rotating lists the purposes that have a spare, and that the JWKS shows.
var rotating = []aip.Purpose{aip.PurposeRoot, aip.PurposeToken}

// A keyring is every signing key at one version. It never changes.
type keyring struct {
	version int64
	all     []store.SigningKey // oldest first
	trusted aip.KeySet
	jwks    map[aip.Purpose]*Document // "" is the whole set
	settled map[string]time.Time      // by kid, on the monotonic clock
}

func newKeyring(keys []store.SigningKey, version int64, before *keyring) (*keyring, error) {
	k := &keyring{version, keys, aip.KeySet{}, map[aip.Purpose]*Document{}, map[string]time.Time{}}
	for _, purpose := range append(rotating, aip.PurposeLog) {
		active := k.active(purpose)
		if active == nil {
			return nil, errors.New("the database has no active " + string(purpose) + " key: restore it from a backup")
		}
		if before != nil {
			k.settled[active.Kid()] = before.settled[active.Kid()]
			if before.active(purpose).Kid() != active.Kid() {
				k.settled[active.Kid()] = time.Now().Add(settleTime)
			}
		}
	}
	sets := map[aip.Purpose][]aip.PublishedKey{}
	// Active keys come first, for consumers that take the first key of a set.
	for _, status := range []aip.KeyStatus{aip.StatusActive, aip.StatusPending, aip.StatusDeprecated} {
		for _, key := range keys {
			if key.Status == status && key.Purpose != aip.PurposeLog {
				k.trusted[key.Kid()] = aip.SigningKey{Public: key.Public, Purpose: key.Purpose, Status: status}
				entry := aip.Publish(key.Public, key.Purpose, status)
				entry.ValidFrom, entry.DeprecatedAt = optional(key.ActivatedAt), optional(key.DeprecatedAt)
				sets[""], sets[key.Purpose] = append(sets[""], entry), append(sets[key.Purpose], entry)
			}
		}
	}
	for purpose, set := range sets {
		body, err := strictjson.Marshal(aip.JWKS{Keys: set})
		if err != nil {
			return nil, err
		}
		k.jwks[purpose] = &Document{Body: body, ETag: `"` + jose.Digest(body)[:22] + `"`}
	}
	return k, nil
}

func optional(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	t = t.Truncate(time.Second)
	return &t
}

// find searches from the newest key, since the live ones are at that end.
func (k *keyring) find(match func(*store.SigningKey) bool) *store.SigningKey {
	for i := len(k.all) - 1; i >= 0; i-- {
		if match(&k.all[i]) {
			return &k.all[i]
		}
	}
	return nil
}

func (k *keyring) active(purpose aip.Purpose) *store.SigningKey {
	return k.find(func(key *store.SigningKey) bool { return key.Purpose == purpose && key.Status == aip.StatusActive })
}

func (k *keyring) spare(purpose aip.Purpose) *store.SigningKey {
	return k.find(func(key *store.SigningKey) bool { return key.Purpose == purpose && key.Status == aip.StatusPending })
}

func (k *keyring) byKid(kid string) *store.SigningKey {
	return k.find(func(key *store.SigningKey) bool { return key.Kid() == kid && key.Purpose != aip.PurposeLog })
}

// revoked reports whether the key with that serial is revoked.
func (k *keyring) revoked(serial int32) bool {
	key := k.find(func(key *store.SigningKey) bool { return key.Serial == serial })
	return key == nil || key.Status == aip.StatusRevoked
}

// withdrawn reports whether the key with that serial has left the JWKS.
func (k *keyring) withdrawn(serial int32) bool {
	key := k.find(func(key *store.SigningKey) bool { return key.Serial == serial })
	return key == nil || !key.Status.Verifies()
}

// check is the committing transaction's proof that what was signed or decided from k still holds.
func (k *keyring) check(tx *store.Tx) error {
	if tx.Head.KeysVersion != k.version {
		return errStale
	}
	return nil
}

// lagging reports whether another replica may be signing with a key that this one still shows as pending.
// A lag of over a second is an outage, in which an old JWKS is better than none.
func (r *Registry) lagging() bool {
	v := r.view()
	lag := r.clock.Now().Sub(v.confirmedAt)
	return v.cutOff == nil && lag > settleTime && lag < settleTime+time.Second
}

// JWKS returns the key set, narrowed to one purpose unless that is empty. It never reaches the
// database, but waits up to a second for a poll that is late.
func (r *Registry) JWKS(purpose aip.Purpose) (*Document, error) {
	for waits := 0; waits < 100 && r.lagging(); waits++ {
		time.Sleep(10 * time.Millisecond)
	}
	if document, ok := r.view().keys.jwks[purpose]; ok {
		return document, nil
	}
	return nil, errPurpose
}
