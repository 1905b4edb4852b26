package peac

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/dunglas/httpsfv"
)

// dictionaries are the fields whose structured type is known, as the parameter sf requires.
var dictionaries = []string{"content-digest", "repr-digest", "signature", "signature-agent", "signature-input", "priority"}

// maxParsed bounds a field or a query that is taken apart, which each of a stranger's components does anew.
const maxParsed = 16 << 10

// component returns a value as RFC 9421, section 2, derives it. Trailers and unknown parameters have none.
func (m *message) component(name string, params *httpsfv.Params) (value string, ok bool) {
	flags := strings.Join(slices.Sorted(slices.Values(params.Names())), ";")
	if name == "@query-param" && flags == "name" {
		wanted, ok := param[string](params, "name")
		value, found := m.queryParam(wanted)
		return value, ok && found
	}
	if t := m.target; strings.HasPrefix(name, "@") {
		value, ok = map[string]string{"@method": m.Method, "@target-uri": t.String(), "@authority": t.authority, "@scheme": t.scheme,
			"@request-target": t.path + t.query, "@path": t.path, "@query": cmp.Or(t.query, "?")}[name]
		return value, ok && flags == ""
	}
	lines := m.field(name)
	whole := strings.Join(lines, ", ")
	if lines == nil || (flags != "" && len(whole) > maxParsed) {
		return "", false
	}
	var structured httpsfv.StructuredFieldValue
	switch flags {
	case "":
		return whole, true
	case "bs":
		var list httpsfv.List
		for _, line := range lines {
			list = append(list, httpsfv.NewItem([]byte(line)))
		}
		structured = list
	case "sf":
		dictionary, err := httpsfv.UnmarshalDictionary(lines)
		if err != nil || !slices.Contains(dictionaries, name) {
			return "", false
		}
		structured = dictionary
	case "key", "key;sf":
		dictionary, err := httpsfv.UnmarshalDictionary(lines)
		if err != nil {
			return "", false
		}
		key, _ := param[string](params, "key")
		member, found := dictionary.Get(key)
		if !found {
			return "", false
		}
		structured = httpsfv.List{member}
	default:
		return "", false
	}
	value, err := httpsfv.Marshal(structured)
	return value, err == nil
}

var formSpelling = strings.NewReplacer("+", "%20", "%2A", "*", "~", "%7E")

// queryParam finds a parameter that appears once. Its name and its value are in their normal encoding.
func (m *message) queryParam(wanted string) (string, bool) {
	if len(m.target.query) > maxParsed {
		return "", false
	}
	query, err := url.ParseQuery(strings.TrimPrefix(m.target.query, "?"))
	if err != nil {
		return "", false
	}
	for name, values := range query {
		if formSpelling.Replace(url.QueryEscape(name)) == wanted {
			return formSpelling.Replace(url.QueryEscape(values[0])), len(values) == 1
		}
	}
	return "", false
}
