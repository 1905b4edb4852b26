// Package policy says which scopes and workloads a request needs, by its path, its method and the MCP tools that it calls.
//
// Services differ in how they read a request. Where they might, the package demands what each reading would, or refuses.
package policy

import (
	"net/http"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// Policy is a list of rules, of which the first that matches decides. It does not change once it is read.
type Policy struct{ rules []*Rule }

// A Rule demands scopes, and one of some workloads, of the requests that it matches.
type Rule struct {
	Line      int
	Scopes    []string
	Workloads []string // nil admits any agent

	path, tool pattern
	methods    []string // nil matches any
}

// Admits reports whether an agent of this workload may pass. An agent that has not joined has none.
func (r *Rule) Admits(workload string) bool {
	return r.Workloads == nil || (workload != "" && slices.ContainsFunc(r.Workloads, func(w string) bool { return matches(w, workload) }))
}

// A Refusal is a request that cannot be judged, or that no rule matches.
type Refusal struct {
	Status int
	Code   string
	Detail string
}

// Len counts the rules.
func (p *Policy) Len() int { return len(p.rules) }

// NamesTools reports whether any rule has a tool, and so needs a request's body.
func (p *Policy) NamesTools() bool {
	return slices.ContainsFunc(p.rules, func(r *Rule) bool { return r.tool.given() })
}

// Judge returns the tools that r calls, and the rules that it must meet, all of them.
// It calls body only if a rule with a tool may apply.
func (p *Policy) Judge(r *http.Request, body func() ([]byte, *Refusal)) (tools []string, rules []*Rule, _ *Refusal) {
	if refusal := p.checkTarget(r); refusal != nil {
		return nil, nil, refusal
	}
	target := target{method: r.Method, path: spell(r.URL.Path)}
	calls := []string{""} // of each message, the tool that it calls, if any
	if slices.ContainsFunc(p.rules, func(rule *Rule) bool { return rule.tool.given() && target.mayMatch(rule) }) {
		var refusal *Refusal
		if calls, refusal = readCalls(r, body); refusal != nil {
			return nil, nil, refusal
		}
	}
	tools = slices.DeleteFunc(slices.Clone(calls), func(tool string) bool { return tool == "" })
	for _, tool := range calls {
		var matched bool
		if rules, matched = p.collect(rules, target, spell(tool)); !matched {
			return tools, nil, &Refusal{Status: http.StatusForbidden, Code: "no_rule", Detail: "no rule of the service's policy allows this request"}
		}
	}
	return tools, rules, nil
}

// collect adds the first rule that matches. It also adds each earlier one that matches loosely: to many services
// /Admin/ is /admin, and the caller must not get there under a later, wider rule.
func (p *Policy) collect(rules []*Rule, t target, tool spelling) (_ []*Rule, matched bool) {
	for i, rule := range p.rules {
		if !t.mayMatch(rule) || !rule.tool.mayMatch(tool) {
			continue
		}
		rules = with(rules, rule)
		if t.matches(rule) && rule.tool.matches(tool) {
			return collectRespelled(rules, p.rules[i+1:], t, tool), true
		}
	}
	return rules, false
}

// collectRespelled adds the later rules that name the request in another spelling, so that /admin/* does not
// get a caller round /admin. Of those for the path, it stops at the first that would decide.
func collectRespelled(rules, later []*Rule, t target, tool spelling) []*Rule {
	decided := false
	for _, rule := range later {
		if !t.mayMatch(rule) || !rule.tool.mayMatch(tool) {
			continue
		}
		if rule.tool.respelledAs(tool) {
			rules = with(rules, rule)
		} else if !decided && rule.path.respelledAs(t.path) {
			rules = with(rules, rule)
			decided = t.matchesMethod(rule)
		}
	}
	return rules
}

func with(rules []*Rule, rule *Rule) []*Rule {
	if slices.Contains(rules, rule) {
		return rules
	}
	return append(rules, rule)
}

type target struct {
	method string
	path   spelling
}

func (t target) matches(r *Rule) bool { return r.path.matches(t.path) && t.matchesMethod(r) }

func (t target) matchesMethod(r *Rule) bool {
	return r.methods == nil || slices.Contains(r.methods, t.method)
}

func (t target) mayMatch(r *Rule) bool {
	return r.path.mayMatch(t.path) && (r.methods == nil || slices.ContainsFunc(r.methods, func(method string) bool {
		return strings.EqualFold(method, t.method) || (method == http.MethodGet && strings.EqualFold(t.method, http.MethodHead))
	}))
}

// A spelling is a path or a name as it was written, and without the differences that some services ignore.
type spelling struct{ exact, loose string }

func spell(text string) spelling { return spelling{exact: text, loose: trim(fold(text))} }

// fold goes through upper case, which also joins ſ to s and ı to i.
func fold(text string) string { return strings.ToLower(strings.ToUpper(norm.NFKC.String(text))) }

func trim(text string) string {
	text = strings.TrimLeftFunc(text, unicode.IsSpace)
	return strings.TrimRightFunc(text, func(r rune) bool { return r == '/' || r == '.' || unicode.IsSpace(r) })
}

// A pattern is a text, or with a * at its end a prefix. The zero pattern matches all, and any other no absent name.
type pattern struct {
	text  string
	loose string
}

func newPattern(text string) pattern {
	if strings.HasSuffix(text, "*") {
		return pattern{text: text, loose: fold(text)}
	}
	return pattern{text: text, loose: spell(text).loose}
}

func (p pattern) given() bool { return p.text != "" }

func (p pattern) matches(s spelling) bool {
	return !p.given() || (s.exact != "" && matches(p.text, s.exact))
}

func (p pattern) mayMatch(s spelling) bool {
	if p.matches(s) {
		return true
	}
	// The slash lets /admin/* cover /admin.
	return s.exact != "" && (matches(p.loose, s.loose) || matches(p.loose, s.loose+"/"))
}

// respelledAs reports whether s matches only once the differences that some services ignore are taken out.
func (p pattern) respelledAs(s spelling) bool { return !p.matches(s) && matches(p.loose, s.loose) }

func matches(pattern, text string) bool {
	if prefix, wild := strings.CutSuffix(pattern, "*"); wild {
		return strings.HasPrefix(text, prefix)
	}
	return pattern == text
}
