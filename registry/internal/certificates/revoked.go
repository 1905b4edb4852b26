package certificates

import (
	"context"
	"crypto/x509"
	"iter"
	"math/big"
	"slices"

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
	// touched is the last version that was about a certificate. The set may be the same as before it: an agent
	// can be suspended and reinstated between two looks, while another replica signs a CRL that says so.
	touched int64
}

type revokedCertificate struct {
	store.Certificate
	cause aip.Revocation
}

func (s *Service) updateRevoked(ctx context.Context, set *revokedSet) error {
	since := revocations.FullList
	if set.list != nil && !clock.Ahead(set.list.IssuedAt, s.Clock.Now()) { // a clock that was ahead has dropped too much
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
	changed := []iter.Seq[aip.Revocation]{entries.All()}
	if changes.Since == nil { // the full list does not say what it lost
		set.touched = changes.Version
	} else {
		changed = append(changed, changes.Removed.All())
	}
	for batch := range chunks(journal.MaxEntries, changed...) {
		found, err := s.Store.CertificatesOf(ctx, batch, expiredBy)
		if err != nil {
			return err
		}
		for _, c := range found {
			set.bySerial[string(c.Serial)] = revokedCertificate{Certificate: c}
			set.touched = changes.Version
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
	set.list = &aip.List{Version: changes.Version, IssuedAt: changes.IssuedAt, ExpiresAt: changes.ExpiresAt}
	set.listTag = v.ListTag
	return nil
}

// chunks yields the entries some at a time, so that a million are never in one slice.
func chunks(size int, sources ...iter.Seq[aip.Revocation]) iter.Seq[[]aip.Revocation] {
	return func(yield func([]aip.Revocation) bool) {
		var batch []aip.Revocation
		for _, entries := range sources {
			for entry := range entries {
				if len(batch) == size {
					if !yield(batch) {
						return
					}
					batch = batch[:0]
				}
				batch = append(batch, entry)
			}
		}
		yield(batch)
	}
}

// causeOf returns the entry that ends a certificate, if one does.
func causeOf(listed *aip.Revocations, c store.Certificate) (aip.Revocation, bool) {
	// This comes before a suspension, which a CRL would show as a hold that may end.
	corrected, ok := listed.Find(aip.EntryID{List: aip.SupersededAIDs, ID: c.AgentID})
	if ok && c.Revision < corrected.BelowRevision {
		return corrected, true
	}
	cause, ended := listed.FindAgent(c.AgentID, c.AgentKey, c.Revision)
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
