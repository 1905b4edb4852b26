package agentfile

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/agentroot/agentroot/internal/terminal"
)

const maxTitleLines = 100

// columns are those of every export. It also has ttl if an agent has one, and an import also takes key_algorithm and key_file.
var columns = []string{"agent_id", "status", "expires_at", "public_key", "capabilities",
	"name", "description", "operator", "control_type", "metadata"}

// fold makes "Agent ID", "agentId" and "agent_id" the same.
func fold(heading string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || r == '_' || r == '-' {
			return -1
		}
		return unicode.ToLower(r)
	}, heading)
}

// column returns the column that a heading names, or "".
func column(heading string) string {
	for _, name := range append([]string{"key_algorithm", "key_file", "ttl"}, columns...) {
		if fold(name) == fold(heading) {
			return name
		}
	}
	return ""
}

// A header is the line of a table that names its columns.
type header struct {
	line      int
	separator rune
	headings  []string
	names     []string // of each column, what it sets: a member of Entry, one of metadata, ignored or ""
}

// The names of columns that are not members of Entry.
const (
	ignored    = "-"
	inMetadata = "metadata." // and the member's name
)

func (h header) has(name string) bool {
	return slices.ContainsFunc(h.headings, func(heading string) bool { return column(heading) == name })
}

// findHeader returns the first line that names both the id and the key. Failing that, it returns the one that names
// either and the most columns, so that the error can say what it lacks.
func findHeader(lines []string) (header, error) {
	var best header
	most := 0
	for at, line := range lines[:min(len(lines), maxTitleLines)] {
		for _, separator := range ",;\t|" {
			h := header{line: at + 1, separator: separator}
			h.headings, _ = newReader(line, separator, true).Read() // a title need not be CSV
			hasID := h.has("agent_id")
			hasKey := h.has("public_key") || h.has("key_file")
			if hasID && hasKey {
				return h, nil
			}
			if (hasID || hasKey) && len(h.headings) > most {
				best = h
				most = len(h.headings)
			}
		}
	}
	if most == 0 {
		return best, errors.New("it is not JSON, and no line names the columns agent_id and public_key (or key_file): " +
			"give your columns these names, or add a header row if it has none")
	}
	return best, nil
}

// nameColumns reports all that is wrong with the header at once.
// It refuses a column that it does not know, since a misspelt one would be lost from every AID.
func (h *header) nameColumns(options Options) error {
	var faults, unknown []string
	for _, heading := range h.headings {
		name := options.nameFor(heading)
		if name == "" && strings.TrimSpace(heading) != "" {
			unknown = append(unknown, strings.TrimSpace(heading))
		} else if name != "" && name != ignored && slices.Contains(h.names, name) {
			faults = append(faults, fmt.Sprintf("the column %.60s appears twice: keep one", terminal.Safe(name)))
		}
		h.names = append(h.names, name)
	}
	if !slices.Contains(h.names, "agent_id") {
		faults = append(faults, "no column has the agents' ids: name one agent_id")
	}
	if !slices.Contains(h.names, "public_key") && !slices.Contains(h.names, "key_file") && !options.Update {
		faults = append(faults, "no column has the agents' keys: name one public_key, or key_file if it has the names of files. "+
			"To change agents that are registered, use --update")
	}
	for _, member := range options.Metadata {
		if !slices.Contains(h.names, inMetadata+member) {
			faults = append(faults, fmt.Sprintf("no column is left for --metadata-column %.60q: check its spelling, and name it once", member))
		}
	}
	if unknown != nil {
		faults = append(faults, describeUnknown(unknown))
	}
	var errs []error
	for _, fault := range faults {
		errs = append(errs, fmt.Errorf("line %d: %s", h.line, fault))
	}
	return errors.Join(errs...)
}

func (o Options) nameFor(heading string) string {
	same := func(other string) bool { return fold(other) == fold(heading) }
	if slices.ContainsFunc(o.Ignore, same) {
		return ignored
	}
	if i := slices.IndexFunc(o.Metadata, same); i >= 0 && fold(heading) != "" {
		return inMetadata + o.Metadata[i]
	}
	return column(heading)
}

func describeUnknown(headings []string) string {
	var quoted, listed []string
	for _, heading := range headings {
		quoted = append(quoted, fmt.Sprintf("%.60q", heading))
		listed = append(listed, strings.ReplaceAll(heading, ",", `\,`))
	}
	subject := "the column " + quoted[0] + " is"
	if len(quoted) > 1 {
		subject = "the columns " + strings.Join(quoted, ", ") + " are"
	}
	return fmt.Sprintf("%s not known. Rename a column to one of %s, key_file or ttl; keep it in the AID with --metadata-column; "+
		"or leave it out, as with --ignore-column %.2000q", subject, strings.Join(columns, ", "), strings.Join(listed, ","))
}
