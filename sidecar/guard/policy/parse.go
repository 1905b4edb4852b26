package policy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
)

const example = `such as "- {path: /mcp, tool: search, scopes: [tools:search]}"`

var (
	methodName = regexp.MustCompile(`^[A-Za-z]+(-[A-Za-z]+)*$`)
	nextPath   = regexp.MustCompile(`, */`)
	// The parser puts the line before a fault of syntax, unless it is the first.
	onFirstLine = regexp.MustCompile(`^(found|did not find|mapping values) `)
)

// Parse reads a policy in YAML. An error names the line at fault. Whatever might be a slip is one, since a rule that
// demands less than was meant lets callers through.
func Parse(text []byte) (*Policy, error) {
	var document, next yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return nil, errors.New("it has no rules: write a list of them, " + example)
	} else if err != nil {
		return nil, notYAML(err)
	}
	if err := decoder.Decode(&next); err == nil {
		return nil, fault(&next, "a second document starts: keep all the rules in one list")
	} else if !errors.Is(err, io.EOF) {
		return nil, notYAML(err)
	}
	list := document.Content[0]
	if list.Kind != yaml.SequenceNode {
		return nil, fault(list, "the policy must be a list of rules, %s", example)
	}
	p := &Policy{}
	for _, item := range list.Content {
		rule, err := parseRule(item)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(p.rules, rule.hiddenBy); i >= 0 {
			return nil, fault(item, "the rule on line %d matches all that this one does, so this one would never decide: put it first, or remove it",
				p.rules[i].Line)
		}
		p.rules = append(p.rules, rule)
	}
	return p, nil
}

func notYAML(err error) error {
	problem := strings.TrimPrefix(err.Error(), "yaml: ")
	if onFirstLine.MatchString(problem) {
		problem = "line 1: " + problem
	}
	return fmt.Errorf("%s: write plain YAML, indent with spaces, and put a value that starts with * in quotes", problem)
}

func fault(n *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("line %d: %s", n.Line, fmt.Sprintf(format, args...))
}

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func parseRule(n *yaml.Node) (*Rule, error) {
	rule := &Rule{Line: n.Line}
	if n = resolve(n); n.Kind != yaml.MappingNode {
		return nil, fault(n, "a rule must be a mapping, %s", example)
	}
	var seen []string
	for pair := range slices.Chunk(n.Content, 2) {
		key := pair[0]
		if slices.Contains(seen, key.Value) {
			return nil, fault(key, "%s appears twice: give it once, or start another rule with a dash", key.Value)
		}
		seen = append(seen, key.Value)
		if err := rule.set(key, resolve(pair[1])); err != nil {
			return nil, err
		}
	}
	return rule, nil
}

func (r *Rule) set(key, value *yaml.Node) (err error) {
	switch key.Value {
	case "path":
		r.path, err = parsePattern(key, value)
		if problem := pathFault(r.path.text); err == nil && problem != "" {
			return fault(value, "the path %s, so no request could match: write it decoded, like /files/*", problem)
		}
	case "tool":
		r.tool, err = parsePattern(key, value)
	case "method":
		r.methods, err = parseWords(key, value)
		for i, method := range r.methods {
			if !methodName.MatchString(method) {
				return fault(value, "%.40q is not an HTTP method: write one like POST, or leave method out to match any", method)
			}
			r.methods[i] = strings.ToUpper(method)
		}
	case "scopes":
		r.Scopes, err = parseWords(key, value)
	case "workloads":
		r.Workloads, err = parseWords(key, value)
	default:
		return fault(key, "%.40q is not known: a rule has path, method, tool, scopes and workloads", key.Value)
	}
	return err
}

func parsePattern(key, value *yaml.Node) (pattern, error) {
	text, err := parseText(key, value)
	return newPattern(text), err
}

// parseWords takes a list, or one word in place of a list.
func parseWords(key, value *yaml.Node) (words []string, err error) {
	items := []*yaml.Node{value}
	if value.Kind == yaml.SequenceNode {
		items = value.Content
	}
	if len(items) == 0 {
		return nil, fault(key, "%s is empty, which would check nothing: give it a value, or leave it out", key.Value)
	}
	for _, item := range items {
		word, err := parseText(key, resolve(item))
		if err != nil {
			return nil, err
		}
		if strings.ContainsFunc(word, func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\\' }) {
			return nil, fault(item, "%.60q is not one word in ASCII: write several as a list, like [a, b]", word)
		}
		words = append(words, word)
	}
	return words, nil
}

func parseText(key, value *yaml.Node) (string, error) {
	text := value.Value
	switch {
	case value.Kind != yaml.ScalarNode:
		return "", fault(value, "%s must be text here, and not a list or a mapping", key.Value)
	case text == "" || value.ShortTag() == "!!null":
		return "", fault(key, "%s is empty, which would check nothing: give it a value, or leave it out", key.Value)
	case strings.Contains(strings.TrimSuffix(text, "*"), "*"):
		return "", fault(value, "%.60q has a * before its end: only a last * stands for the rest", text)
	case key.Value == "path" && (strings.ContainsAny(text, "{}") || strings.Contains(text, "/:")):
		return "", fault(value, "%.60q looks like a route with a parameter, which would not match: end the path with * there", text)
	case (key.Value == "path" && nextPath.MatchString(text)) || (key.Value == "tool" && strings.Contains(text, ",")):
		return "", fault(value, "%.60q looks like a list, and would match none of its parts: write a rule for each", text)
	case text != strings.TrimSpace(text) || strings.ContainsFunc(text, misleads):
		return "", fault(value, "%+.60q has a space at one end, a curly quote or an invisible character: remove it", text)
	}
	return text, nil
}

// misleads finds what comes with text from a word processor or a web page. A rule with it would silently match nothing.
func misleads(r rune) bool { return !unicode.IsPrint(r) || unicode.In(r, unicode.Pi, unicode.Pf) }

func (r *Rule) hiddenBy(earlier *Rule) bool {
	covers := func(wide, narrow pattern) bool { return wide.matches(spelling{exact: narrow.text}) }
	otherMethod := r.methods == nil || slices.ContainsFunc(r.methods, func(m string) bool { return !slices.Contains(earlier.methods, m) })
	return (earlier.path.text == "/*" || covers(earlier.path, r.path)) && covers(earlier.tool, r.tool) && (earlier.methods == nil || !otherMethod)
}
