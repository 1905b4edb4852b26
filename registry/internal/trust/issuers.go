package trust

import (
	"context"
	"maps"
	"sync"

	"github.com/agentroot/agentroot/internal/issuer"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

// issuers holds one follower for each source of keys, so that rules with one source share its ration of fetches.
type issuers struct {
	sync.Mutex
	bySource map[issuer.Source]follower
}

type follower struct {
	*issuer.Issuer
	seq int64 // of the last event before it was made: a rule that was added later needs a new one
}

func (s *Service) source(rule *api.TrustRule) issuer.Source {
	return issuer.Source{Issuer: rule.Issuer, JWKS: string(rule.JWKS), JWKSURL: rule.JWKSURL, CA: rule.CA, TokenFile: s.TokenFiles[rule.Issuer]}
}

// Issuer returns the follower of a rule's keys. A new rule starts from none, so adding one again drops the old keys on every replica.
func (s *Service) Issuer(rule *store.TrustRule) (*issuer.Issuer, error) {
	source := s.source(&rule.TrustRule)
	s.issuers.Lock()
	defer s.issuers.Unlock()
	if kept, ok := s.issuers.bySource[source]; ok && rule.Seq <= kept.seq {
		return kept.Issuer, nil
	}
	made, err := issuer.New(source, s.Clock.Now, s.Log)
	if err != nil {
		return nil, err
	}
	if s.issuers.bySource == nil {
		s.issuers.bySource = map[issuer.Source]follower{}
	}
	s.issuers.bySource[source] = follower{Issuer: made, seq: max(rule.Seq, s.View().Head.Size-1)}
	return made, nil
}

// FailingIssuers counts the issuers whose keys could not be fetched at the last try.
func (s *Service) FailingIssuers() (n int) {
	s.issuers.Lock()
	defer s.issuers.Unlock()
	for _, kept := range s.issuers.bySource {
		if kept.Failing() {
			n++
		}
	}
	return n
}

// ForgetIssuers drops the followers that no rule needs any more, whichever replica deleted it.
// It also replaces those that are older than one of their rules.
func (s *Service) ForgetIssuers(ctx context.Context) error {
	s.issuers.Lock()
	held := maps.Clone(s.issuers.bySource)
	s.issuers.Unlock()
	if len(held) == 0 {
		return nil
	}
	unneeded := maps.Clone(held)
	rules, err := s.Store.TrustRules(ctx, "", maxRules)
	if err != nil {
		return err
	}
	for _, rule := range rules {
		source := s.source(&rule.TrustRule)
		if _, followed := held[source]; followed {
			// A new rule drops the keys now. Its first use may be months later, when the issuer is down.
			_, _ = s.Issuer(rule) // its users hear of a failure
		}
		delete(unneeded, source)
	}
	s.issuers.Lock()
	defer s.issuers.Unlock()
	maps.DeleteFunc(s.issuers.bySource, func(source issuer.Source, kept follower) bool { return unneeded[source] == kept })
	return nil
}
