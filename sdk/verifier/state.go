package verifier

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
)

// maxAhead is far beyond the skew that is allowed, so that only a clock that is broken stops a verifier.
const maxAhead = 10 * time.Minute

var errNeedFull = errors.New("the delta does not follow from the revocation list that is held")

// state is what the verifier knows at one moment. Only Revocations changes in place, so that a delta costs
// no more than its size. One root vouches for all the revocations: a new signer must send a full list.
type state struct {
	aip.Trust
	signer              string
	version             int64
	issuedAt, expiresAt time.Time
	// floor is the last version that signer gave while it was active, and the least that its successor may give.
	floor int64
	// awaited is set while the list is dropped. It ends when a new one comes, or is not worth waiting for.
	awaited context.Context
	arrived context.CancelFunc
}

// hold puts a state in force, for the requests at work too. list is what has led to it, if not a JWKS.
// The caller holds v.writing.
func (v *Verifier) hold(s *state, list *aip.List) {
	v.held.Store(s)
	v.watches.wake()
	if v.file == nil {
		return
	}
	if err := v.file.save(s, list); err != nil { // last, so that no revocation waits for the disk to take effect
		v.log.Error("the keys and revocations were not saved, so a restart needs the registry", "file", v.file.path, "error", err)
	}
}

// takeKeys merges a JWKS into the state.
func (v *Verifier) takeKeys(jwks []byte) error {
	fetched, err := aip.ParseKeySet(jwks)
	if err != nil {
		return err
	}
	v.writing.Lock()
	defer v.writing.Unlock()
	next := *v.held.Load()
	var older bool
	if next.Keys, older = mergeKeys(next.Trust, fetched); older {
		v.log.Warn("ignoring an older JWKS than the one held; if the registry was restored from a backup, restart without saved state")
	}
	forgetFutureDates(next.Keys, v.now())
	if next.signer != "" && !next.Keys[next.signer].Status.Verifies() {
		v.dropList(next)
	} else {
		v.hold(&next, nil)
	}
	return nil
}

// dropList forgets all that a withdrawn root signed, its version too, and sends for a full list. Checks wait
// for that list, since a root that merely retired looks the same in the JWKS. The caller holds v.writing.
func (v *Verifier) dropList(s state) {
	next := state{Trust: aip.Trust{Keys: s.Keys}, signer: s.signer, awaited: s.awaited, arrived: s.arrived}
	if s.awaited != nil {
		v.hold(&next, nil)
		return
	}
	next.awaited, next.arrived = context.WithTimeout(v.life, maxWait)
	v.hold(&next, nil)
	v.restart()
	v.log.Info("the root that signed the revocation list is withdrawn: fetching a full list", "kid", s.signer)
}

// takeList verifies a full list or a delta, and applies it if it is news.
func (v *Verifier) takeList(ctx context.Context, document io.Reader) (applied bool, err error) {
	unchecked, err := aip.ReadList(document)
	if err != nil {
		return false, err
	}
	list, err := v.openList(unchecked)
	if errors.Is(err, aip.KeyUnknown) && v.registry != nil {
		if err := v.refetchKeys(ctx); err != nil {
			return false, err
		}
		list, err = v.openList(unchecked)
	}
	if err != nil {
		return false, err
	}
	if list.Since != nil || v.observe != nil {
		list.fill()
	}
	if applied, err = v.applyList(list); applied && v.observe != nil {
		v.observe(list.List)
	}
	return applied, err
}

// An indexedList has its entries in an index, since a long list's arrays would take three times the memory.
type indexedList struct {
	*aip.List
	entries *aip.Revocations
}

// fill puts the entries in the list's arrays too.
func (l indexedList) fill() {
	for r := range l.entries.Snapshot().All() {
		l.Add(r)
	}
}

func (l indexedList) revokes(kid string) bool { return l.entries.CheckSigningKey(kid) != nil }

// openList trusts the JWKS alone. If the held revoked_keys counted, a stolen root could bar its successor.
func (v *Verifier) openList(unchecked *aip.UncheckedList) (list indexedList, err error) {
	keys := v.held.Load().Keys
	list.List, list.entries, err = unchecked.Verify(aip.Trust{Keys: keys}, v.now())
	if list.List == nil { // an expired list still tells who is revoked
		return list, err
	}
	// A registry whose clock is ahead has dropped entries that are still needed. A saved list may be checked as of any time.
	if v.registry != nil && list.IssuedAt.Sub(v.now()) > maxAhead {
		return list, fmt.Errorf("the list is dated %s, in the future: check the registry's clock, and this one", list.IssuedAt.Format(time.RFC3339))
	}
	if list.revokes(list.KeyID) || list.revokes(activeKey(keys, aip.PurposeRoot)) {
		return list, &aip.Error{Code: aip.KeyRevoked, Detail: "the list names its own signer, or the active root, as revoked"}
	}
	return list, nil
}

func (v *Verifier) applyList(list indexedList) (bool, error) {
	v.writing.Lock()
	defer v.writing.Unlock()
	s := *v.held.Load()
	status, full := s.Keys[list.KeyID].Status, list.Since == nil
	switch {
	case !status.Verifies(): // since its signature was checked
		return false, &aip.Error{Code: aip.KeyUnknown, Detail: "the list's signer has left the JWKS"}
	case list.KeyID == s.signer && s.awaited == nil:
		if list.Version < s.version || (list.Version == s.version && !list.IssuedAt.After(s.issuedAt)) {
			return false, nil
		}
		if !list.AppliesTo(s.version) {
			return false, errNeedFull
		}
	case s.signer != "" && status != aip.StatusActive: // a root never takes over from its successor
		return false, nil
	case !full:
		if list.revokes(s.signer) {
			v.dropList(s)
		}
		return false, errNeedFull
	case list.Version < s.floor && !list.revokes(s.signer):
		return false, nil
	}

	next := state{Trust: s.Trust, signer: list.KeyID, version: list.Version, issuedAt: list.IssuedAt, expiresAt: list.ExpiresAt, floor: s.floor}
	if status == aip.StatusActive {
		next.floor = list.Version
	}
	if full { // built aside, while checks go on with the old one
		next.Revocations = list.entries
	} else {
		next.Revocations.Apply(list.List)
	}
	v.hold(&next, list.List)
	if s.awaited != nil {
		s.arrived()
	}
	return true, nil
}
