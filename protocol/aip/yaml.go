package aip

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/big"
	"regexp"
	"strings"
	"sync"

	"go.yaml.in/yaml/v3"

	"github.com/agentroot/agentroot/internal/strictjson"
)

const (
	maxPolicyDepth = 32
	maxAliasGrowth = 1 << 20 // in bytes
)

func yamlToJSON(text []byte) ([]byte, error) {
	var document, next yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return nil, errors.New("it is empty")
	} else if err != nil {
		return nil, err
	}
	if err := decoder.Decode(&next); err == nil {
		return nil, fmt.Errorf("line %d starts a second document: keep one policy to a file", next.Line)
	} else if !errors.Is(err, io.EOF) {
		return nil, err
	}
	reader := yamlReader{budget: 4*len(text) + maxAliasGrowth}
	return reader.value(document.Content[0], 0)
}

// yamlReader spends its budget on each node that it visits, which stops an alias bomb.
type yamlReader struct{ budget int }

func yamlFault(n *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("line %d: %s", n.Line, fmt.Sprintf(format, args...))
}

// visit charges for n, and returns it or what it is an alias of.
func (r *yamlReader) visit(n *yaml.Node, depth int) (*yaml.Node, error) {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	switch r.budget -= 1 + len(n.Value); {
	case r.budget < 0:
		return nil, yamlFault(n, "aliases make the policy too large: write the values out")
	case depth > maxPolicyDepth:
		return nil, yamlFault(n, "it is nested more than %d levels deep, or an alias holds itself: flatten it", maxPolicyDepth)
	}
	return n, nil
}

func (r *yamlReader) value(n *yaml.Node, depth int) (json.RawMessage, error) {
	n, err := r.visit(n, depth)
	if err != nil {
		return nil, err
	}
	switch {
	case n.Kind == yaml.MappingNode && n.ShortTag() == "!!map":
		members, err := r.mapping(n, depth)
		if err != nil {
			return nil, err
		}
		return strictjson.Marshal(members)
	case n.Kind == yaml.SequenceNode && n.ShortTag() == "!!seq":
		items := make([]json.RawMessage, len(n.Content))
		for i, item := range n.Content {
			if items[i], err = r.value(item, depth+1); err != nil {
				return nil, err
			}
		}
		return strictjson.Marshal(items)
	default:
		return yamlScalar(n)
	}
}

func (r *yamlReader) mapping(n *yaml.Node, depth int) (map[string]json.RawMessage, error) {
	members, seen := map[string]json.RawMessage{}, map[string]bool{}
	for i := 0; i < len(n.Content); i += 2 {
		key, err := r.visit(n.Content[i], depth)
		if err != nil {
			return nil, err
		}
		name, nameErr := yamlScalar(key)
		switch {
		case nameErr != nil || name[0] != '"':
			return nil, yamlFault(key, "a key is not a string: put it in quotes")
		case seen[key.Value]:
			return nil, yamlFault(n.Content[i], "the key %.100q appears twice: give it once", key.Value)
		case key.ShortTag() == "!!merge":
			err = r.merge(members, n.Content[i+1], depth+1)
		default:
			members[key.Value], err = r.value(n.Content[i+1], depth+1)
		}
		if err != nil {
			return nil, err
		}
		seen[key.Value] = true
	}
	return members, nil
}

// merge follows YAML's "<<": a mapping's own keys win, and then those of the earliest source.
func (r *yamlReader) merge(into map[string]json.RawMessage, from *yaml.Node, depth int) error {
	sources := []*yaml.Node{from}
	if from.Kind == yaml.SequenceNode {
		sources = from.Content
	}
	for _, source := range sources {
		source, err := r.visit(source, depth)
		if err != nil {
			return err
		}
		if source.Kind != yaml.MappingNode {
			return yamlFault(from, "<< must be given a mapping, or a list of mappings")
		}
		members, err := r.mapping(source, depth)
		if err != nil {
			return err
		}
		for name, value := range members {
			if into[name] == nil {
				into[name] = value
			}
		}
	}
	return nil
}

var (
	yamlDecimal = regexp.MustCompile(`^(?:\+|(-))?(?:(0|[1-9][0-9]*)(?:\.([0-9]*))?|\.([0-9]+))([eE][-+]?[0-9]+)?$`)
	// Compiling the counts takes milliseconds, which every start of a program would pay.
	yamlRadix = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^0(x[0-9a-fA-F]{1,300}|o[0-7]{1,400})$`) })
)

func yamlScalar(n *yaml.Node) (json.RawMessage, error) {
	tag := n.ShortTag()
	// The parser calls a number a string once it overflows.
	if n.Style == 0 && (yamlDecimal.MatchString(n.Value) || yamlRadix().MatchString(n.Value)) {
		tag = "!!float"
	}
	switch word := strings.ToLower(n.Value); {
	case n.Kind != yaml.ScalarNode:
	case tag == "!!str" || tag == "!!timestamp" || tag == "!!merge":
		return strictjson.Marshal(n.Value)
	case tag == "!!null" && (word == "" || word == "~" || word == "null"):
		return json.RawMessage("null"), nil
	case tag == "!!bool" && (word == "true" || word == "false"):
		return json.RawMessage(word), nil
	case tag == "!!int" || tag == "!!float":
		return yamlNumber(n)
	}
	return nil, yamlFault(n, "a value tagged %.40q has no JSON form: remove the tag", tag)
}

// yamlNumber keeps every digit, so that ExactNumbers can judge it.
func yamlNumber(n *yaml.Node) (json.RawMessage, error) {
	if yamlRadix().MatchString(n.Value) {
		number, _ := new(big.Int).SetString(n.Value, 0)
		return number.Append(nil, 10), nil
	}
	m := yamlDecimal.FindStringSubmatch(n.Value)
	if m == nil { // such as 0777 and 1_000, on which YAML's versions differ
		return nil, yamlFault(n, "%.40q is not a number with one meaning in JSON: write it in plain decimal, or in quotes", n.Value)
	}
	sign, whole, fraction, exponent := m[1], cmp.Or(m[2], "0"), m[3]+m[4], m[5]
	return json.RawMessage(sign + whole + "." + fraction + "0" + exponent), nil
}
