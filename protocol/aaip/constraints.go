package aaip

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

const (
	constraintsPath = "delegation.constraints."
	// maxEntries bounds the work that a stranger's document can cause: each entry is held against the whole action.
	maxEntries = 256
)

// Constraints holds the standard constraints of section 5.1. Its JSON goes in Grant.Constraints.
type Constraints struct {
	MaxAmount       *Money   `json:"max_amount,omitzero"`
	TimeWindow      Window   `json:"time_window,omitzero"`
	AllowedDomains  []string `json:"allowed_domains,omitzero"` // empty but not nil, it allows none
	BlockedDomains  []string `json:"blocked_domains,omitzero"`
	BlockedKeywords []string `json:"blocked_keywords,omitzero"`
}

// Window runs from Start up to, but not including, End. Each is an ISO 8601 time, or nil for no bound.
type Window struct {
	Start *string `json:"start,omitzero"`
	End   *string `json:"end,omitzero"`
}

// Action holds the facts of what an agent is about to do. A constraint whose fact is missing fails.
type Action struct {
	Amount   Amount  `json:"amount,omitzero"`
	Currency string  `json:"currency,omitzero"`
	Domain   string  `json:"domain,omitzero"`  // a host, with no scheme or port
	Content  *string `json:"content,omitzero"` // empty content is a fact, and nil is none
}

// CheckAction enforces every standard constraint in constraints, the JSON of a delegation or a token.
func CheckAction(constraints json.RawMessage, action Action, now time.Time) error {
	r, err := parseConstraints(constraints)
	if err != nil {
		return err
	}
	var errAmount error
	if r.MaxAmount != nil {
		errAmount = r.MaxAmount.allows(action)
	}
	return cmp.Or(errAmount, r.allowsTime(now), r.allowsDomain(action.Domain), r.allowsContent(action.Content))
}

// CheckWindow enforces the time window alone, for a caller that does not know the action.
func CheckWindow(constraints json.RawMessage, now time.Time) error {
	r, err := parseConstraints(constraints)
	if err != nil {
		return err
	}
	return r.allowsTime(now)
}

// rules is Constraints whose form has been checked.
type rules struct {
	Constraints
	start, end       time.Time
	allowed, blocked []pattern
}

func parseConstraints(data json.RawMessage) (*rules, error) {
	r := new(rules)
	if len(data) == 0 {
		return r, nil
	}
	if first := strings.TrimSpace(string(data)); first != "null" && !strings.HasPrefix(first, "{") {
		return nil, malformed("delegation.constraints", "must be an object")
	}
	if err := decode(data, &r.Constraints, constraintsPath); err != nil {
		return nil, err
	}
	if max(len(r.AllowedDomains), len(r.BlockedDomains), len(r.BlockedKeywords)) > maxEntries {
		return nil, malformed("delegation.constraints", fmt.Sprintf("may list at most %d each of allowed_domains, blocked_domains and blocked_keywords", maxEntries))
	}
	var errAmount, errStart, errEnd, errAllowed, errBlocked, errKeywords error
	if r.MaxAmount != nil {
		errAmount = r.MaxAmount.check(constraintsPath + "max_amount")
	}
	if start := r.TimeWindow.Start; start != nil {
		r.start, errStart = parseTime(constraintsPath+"time_window.start", *start)
	}
	if end := r.TimeWindow.End; end != nil {
		r.end, errEnd = parseTime(constraintsPath+"time_window.end", *end)
	}
	r.allowed, errAllowed = parsePatterns("allowed_domains", r.AllowedDomains)
	r.blocked, errBlocked = parsePatterns("blocked_domains", r.BlockedDomains)
	if i := slices.IndexFunc(r.BlockedKeywords, func(k string) bool { return strings.TrimSpace(foldText(k)) == "" }); i >= 0 {
		errKeywords = malformed(fmt.Sprintf("%sblocked_keywords.%d", constraintsPath, i), "is blank: remove it")
	}
	return r, cmp.Or(errAmount, errStart, errEnd, errAllowed, errBlocked, errKeywords)
}

func parsePatterns(name string, texts []string) ([]pattern, error) {
	patterns := make([]pattern, len(texts))
	for i, text := range texts {
		var ok bool
		if patterns[i], ok = parsePattern(text); !ok {
			return nil, malformed(fmt.Sprintf("%s%s.%d", constraintsPath, name, i), "must be a host name with no scheme or port, such as example.com, *.example.com or example.*")
		}
	}
	return patterns, nil
}

func (r *rules) allowsTime(now time.Time) error {
	switch {
	case r.TimeWindow.Start != nil && now.Before(r.start):
		return violated("time_window", "the time window opens at %s", stamp(r.start)).with(stamp(now), r.TimeWindow)
	case r.TimeWindow.End != nil && !now.Before(r.end):
		return violated("time_window", "the time window closed at %s", stamp(r.end)).with(stamp(now), r.TimeWindow)
	}
	return nil
}

func (r *rules) allowsDomain(domain string) error {
	name := "allowed_domains"
	if r.AllowedDomains == nil {
		if name = "blocked_domains"; len(r.blocked) == 0 {
			return nil
		}
	}
	host, ok := foldHost(domain)
	switch {
	case domain == "":
		return violated(name, "the domains are limited: state the action's domain")
	case !ok:
		return malformed("request.domain", "must be a host name with no scheme, port or path, such as api.example.com")
	case r.AllowedDomains != nil && !slices.ContainsFunc(r.allowed, func(p pattern) bool { return p.matches(host, false) }):
		return violated("allowed_domains", "the domain %s is not among those allowed", host).with(host, r.AllowedDomains)
	case slices.ContainsFunc(r.blocked, func(p pattern) bool { return p.matches(host, true) }):
		return violated("blocked_domains", "the domain %s is blocked", host).with(host, r.BlockedDomains)
	}
	return nil
}

func (r *rules) allowsContent(content *string) error {
	const name = "blocked_keywords"
	if len(r.BlockedKeywords) == 0 {
		return nil
	} else if content == nil {
		return violated(name, `some keywords are blocked: state the action's content, or "" if it has none`)
	}
	text := foldText(*content)
	for _, keyword := range r.BlockedKeywords {
		if strings.Contains(text, foldText(keyword)) {
			return violated(name, "the content holds the blocked keyword %.200q", keyword).with(keyword, r.BlockedKeywords)
		}
	}
	return nil
}

var invisible = []*unicode.RangeTable{unicode.Cc, unicode.Cf, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point}

// foldText removes what a reader would not notice: case, Unicode form, invisible characters and the width of a gap.
func foldText(text string) string {
	var last rune
	text = strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || r == '\u2800' { // the blank of Braille
			r = ' '
		}
		if unicode.In(r, invisible...) || (r == ' ' && last == ' ') {
			return -1
		}
		last = r
		return r
	}, text)
	return norm.NFKC.String(cases.Fold().String(norm.NFKC.String(text)))
}
