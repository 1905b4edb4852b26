package certificates

import (
	"context"
	"crypto/x509"
	"iter"
	"math/big"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/svid"
	"github.com/agentroot/agentroot/registry/internal/clock"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/revocations"
	"github.com/agentroot/agentroot/store"
)

// A revokedSet is the unexpired certificates that the revocation list ends. Nothing is issued under an entry
// that is listed, so each entry's certificates are looked up once, when it changes.
type revokedSet struct {
	list     *aip.List // the version and the dates as of which the set holds; nil at first
	listTag  string
	bySerial map[string]revokedCertificate
	// lastHold is the last version that began or ended a hold. The set may be the same as before it: an agent
	// can be suspended and reinstated between two looks, while another replica signs a CRL that says so.
	lastHold int64
	// sifted is the latest time by which expired certificates were dropped.
	sifted time.Time
}

type revokedCertificate struct {
	store.Certificate
	cause aip.Revocation
}

func (s *Service) updateRevoked(ctx context.Context, set *revokedSet) error {
	since := revocations.FullList
	if set.list != nil && !clock.Ahead(set.sifted, s.Clock.Now()) { // a clock that was ahead has dropped too much
		since = set.list.Version
	}
	changes, entries, v, err := s.List.Changes(ctx, since)
	if err != nil {
		return err
	}
	if since != revocations.FullList && set.listTag == v.ListTag { // the same list, confirmed later
		set.list.IssuedAt = changes.IssuedAt
		set.list.ExpiresAt = changes.ExpiresAt
		return nil
	}
	if set.bySerial == nil {
		set.bySerial = map[string]revokedCertificate{}
	}
	expiredBy := changes.IssuedAt.Add(-revocations.Margin)
	for batch := range chunks(entries.All(), journal.MaxEntries) {
		found, err := s.Store.CertificatesOf(ctx, batch, expiredBy)
		if err != nil {
			return err
		}
		for _, c := range found {
			set.bySerial[string(c.Serial)] = revokedCertificate{Certificate: c}
		}
	}
	for serial, c := range set.bySerial {
		var ended bool
		if c.cause, ended = causeOf(s.Revocations(), c.Certificate); ended && c.ExpiresAt.After(expiredBy) {
			set.bySerial[serial] = c
		} else {
			delete(set.bySerial, serial)
		}
	}
	full := changes.Since == nil // and so does not say what it lost
	if full || anyHold(entries.All()) || anyHold(changes.Removed.All()) {
		set.lastHold = changes.Version
	}
	if full || changes.IssuedAt.After(set.sifted) {
		set.sifted = changes.IssuedAt
	}
	set.list = &aip.List{Version: changes.Version, IssuedAt: changes.IssuedAt, ExpiresAt: changes.ExpiresAt}
	set.listTag = v.ListTag
	return nil
}

func anyHold(entries iter.Seq[aip.Revocation]) bool {
	for entry := range entries {
		if svid.IsHold(entry) {
			return true
		}
	}
	return false
}

// chunks yields the entries some at a time, so that a million are never in one slice.
func chunks(entries iter.Seq[aip.Revocation], size int) iter.Seq[[]aip.Revocation] {
	return func(yield func([]aip.Revocation) bool) {
		var batch []aip.Revocation
		for entry := range entries {
			if len(batch) == size {
				if !yield(batch) {
					return
				}
				batch = batch[:0]
			}
			batch = append(batch, entry)
		}
		yield(batch)
	}
}

// causeOf returns the entry that ends a certificate, if one does.
func causeOf(listed *aip.Revocations, c store.Certificate) (aip.Revocation, bool) {
	cause, ended := listed.FindAgent(c.AgentID, c.AgentKey, c.Revision)
	if svid.IsHold(cause) { // a certificate that is superseded will not pass again, so it must not show as on hold
		corrected, _ := listed.Find(aip.EntryID{List: aip.SupersededAIDs, ID: c.AgentID})
		if c.Revision < corrected.BelowRevision {
			return corrected, true
		}
	}
	if ended || c.Workload == "" {
		return cause, ended
	}
	return listed.Find(aip.WorkloadEntry(c.Workload))
}

// entries returns the lines of one CA's CRL, in the order of their serials.
func (set *revokedSet) entries(signingKey int32) (entries []x509.RevocationListEntry) {
	for _, c := range set.bySerial {
		if c.SigningKey == signingKey {
			entries = append(entries, svid.CRLEntry(new(big.Int).SetBytes(c.Serial), c.cause))
		}
	}
	slices.SortFunc(entries, func(a, b x509.RevocationListEntry) int { return a.SerialNumber.Cmp(b.SerialNumber) })
	return entries
}
