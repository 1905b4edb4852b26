// Package trust owns the trust rules: which outside issuers' tokens count, and for what.
// It checks an identity token against a rule, and names the workload that the token stands for.
package trust

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/access"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/journal"
	"github.com/agentroot/agentroot/registry/internal/refusal"
	"github.com/agentroot/agentroot/store"
)

// maxRules is a bound because a new rule is compared with all others, under the lock.
const maxRules = 1000

// Service keeps the rules, and their issuers' keys.
type Service struct {
	*journal.Journal

	PublicURL  string
	AIDTTL     time.Duration
	TokenFiles map[string]string // by issuer

	issuers issuers
}

// Subject is a rule's name in the journal, as the subject of its own events and as the actor of a join.
func Subject(rule string) string { return store.RulePrefix + rule }

// AddTrustRule adds a rule. created is false for a repeat, which also ends the hold that a restore put on the rule.
func (s *Service) AddTrustRule(ctx context.Context, actor journal.Actor, rule api.TrustRule) (_ api.TrustRuleRecord, created bool, err error) {
	if err := s.validate(&rule); err != nil {
		return api.TrustRuleRecord{}, false, err
	}
	if rule.Grants == api.GrantsOperator && journal.IsLogin(actor) {
		return api.TrustRuleRecord{}, false, access.ErrLoginWouldLast
	}
	document, err := strictjson.Canonical(rule)
	if err != nil {
		return api.TrustRuleRecord{}, false, err
	}
	if err := input.NoCredential("the rule", string(document)); err != nil {
		return api.TrustRuleRecord{}, false, err
	}
	row := &store.TrustRule{TrustRuleRecord: api.TrustRuleRecord{TrustRule: rule}}
	err = s.Commit(ctx, actor, func(tx *store.Tx) error {
		rules, err := tx.TrustRules()
		if err != nil {
			return err
		}
		at := slices.IndexFunc(rules, func(other *store.TrustRule) bool { return other.Name == rule.Name })
		created = at < 0
		if !created {
			row = rules[at]
			return repeat(tx, actor, row, document)
		}
		if err := s.checkAmong(rule, rules); err != nil {
			return err
		}
		row.CreatedAt = tx.Now
		row.Seq = tx.Append(actor.Event(journal.EventRuleAdded, Subject(rule.Name), string(document)))
		tx.SaveTrustRule(row, document)
		return nil
	})
	return row.TrustRuleRecord, created, err
}

// repeat answers a request to add a rule under a name that row has.
func repeat(tx *store.Tx, actor journal.Actor, row *store.TrustRule, document []byte) error {
	stored, err := strictjson.Canonical(row.TrustRule)
	if err != nil {
		return err
	}
	if !bytes.Equal(stored, document) {
		return refusal.New(refusal.Conflict, "rule_name_taken", "another rule is named %s, and a rule is never edited: remove that one first, or choose another name", row.Name)
	}
	if row.Held {
		row.Held = false
		tx.SaveTrustRule(row, document)
		tx.Append(actor.Event(journal.EventRuleResumed, Subject(row.Name), ""))
	}
	return nil
}

// checkAmong keeps a new rule from giving a workload's name, or a person's identity, to someone else.
func (s *Service) checkAmong(rule api.TrustRule, others []*store.TrustRule) error {
	if len(others) >= maxRules {
		return refusal.New(refusal.Conflict, "too_many_rules", "there are %d trust rules: remove one, or let a rule's claim list several values", maxRules)
	}
	for _, other := range others {
		// Many Kubernetes clusters have one issuer's name, and differ only in their keys.
		sameMeaning := s.source(&other.TrustRule) == s.source(&rule) && other.Workload == rule.Workload
		if rule.Workload != "" && !sameMeaning && overlap(rule.Workload, other.Workload) {
			return refusal.New(refusal.Conflict, "workload_overlap", "workload could give the same name as %s of the rule %s, "+
				"and a service could not tell the two apart: start it with another word", other.Workload, other.Name)
		}
		if err := s.checkPeopleApart(&rule, &other.TrustRule); err != nil {
			return err
		}
	}
	return nil
}

func notFound(name string) error {
	return refusal.New(refusal.NotFound, "rule_not_found", "no trust rule is named %.70q: `registryctl trust list` shows them", name)
}

// read asks the database each time, so that a deleted rule is gone from every replica at once.
func (s *Service) read(ctx context.Context, name string) (*store.TrustRule, error) {
	if !ruleName.MatchString(name) {
		return nil, notFound(name)
	}
	if err := s.Available(); err != nil {
		return nil, err
	}
	row, err := s.Store.TrustRule(ctx, name)
	if err != nil {
		return nil, refusal.IfMissing(err, notFound(name))
	}
	return row, nil
}

// TrustRule returns a rule.
func (s *Service) TrustRule(ctx context.Context, name string) (api.TrustRuleRecord, error) {
	row, err := s.read(ctx, name)
	if err != nil {
		return api.TrustRuleRecord{}, err
	}
	return row.TrustRuleRecord, nil
}

// TrustRules lists rules by name.
func (s *Service) TrustRules(ctx context.Context, page api.Page) (list api.TrustRuleList, err error) {
	if page.Cursor != "" && !ruleName.MatchString(page.Cursor) {
		return list, input.ErrCursor
	}
	rows, err := s.Store.TrustRules(ctx, page.Cursor, page.Limit+1)
	rows, list.NextCursor = input.CutPage(rows, page, func(r *store.TrustRule) string { return r.Name })
	for _, row := range rows {
		list.Rules = append(list.Rules, row.TrustRuleRecord)
	}
	return list, err
}

// DeleteTrustRule removes a rule, and returns what it was. Its logins end at once.
// The agents that joined under it stay until their AIDs expire.
func (s *Service) DeleteTrustRule(ctx context.Context, actor journal.Actor, name string) (deleted api.TrustRuleRecord, err error) {
	err = s.Commit(ctx, actor, func(tx *store.Tx) error {
		row, err := tx.TrustRule(name)
		if err != nil {
			return refusal.IfMissing(err, notFound(name))
		}
		deleted = row.TrustRuleRecord
		tx.DeleteTrustRule(name)
		tx.RevokeLogins(name)
		tx.Append(actor.Event(journal.EventRuleDeleted, Subject(name), ""))
		return nil
	})
	return deleted, err
}

// MayName reports whether some rule could give a workload's name.
func MayName(tx *store.Tx, workload string) (bool, error) {
	rules, err := tx.TrustRules()
	return slices.ContainsFunc(rules, func(rule *store.TrustRule) bool { return overlap(rule.Workload, workload) }), err
}

// CheckKnown refuses a name that no rule ever had, since a filter that matches nothing would pass for a clean result.
func (s *Service) CheckKnown(ctx context.Context, name string) error {
	if !ruleName.MatchString(name) {
		return notFound(name)
	}
	known, err := s.Store.HadTrustRule(ctx, name)
	if err == nil && !known {
		return notFound(name)
	}
	return err
}

// Restore returns the names of a backup's rules. Any may have been deleted since, so unless keep is set, all are held.
func Restore(tx *store.Tx, keep bool) (names []string, err error) {
	tx.RevokeLogins("") // any may have ended since, and people can sign in again
	if !keep {
		tx.HoldTrustRules()
	}
	rules, err := tx.TrustRules()
	for _, rule := range rules {
		names = append(names, rule.Name)
	}
	return names, err
}
