package agentfile

import (
	"regexp"
	"strings"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/terminal"
)

// notText matches what a spreadsheet would take for a formula, a number, a date, a truth value or an error.
var notText = regexp.MustCompile(`(?i)\A(?:[-=+@＝＋－＠#]|[.(\p{Sc}]*\d|(?:true|false)\z|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ .]?\d[-/ ,\d]*\z)`)

func needsGuard(cell string) bool {
	cell = strings.TrimLeft(cell, "'")
	return notText.MatchString(cell) || cell != strings.TrimSpace(cell)
}

// hasControls reports whether a cell holds what CSV cannot carry harmlessly. Line feeds it can.
func hasControls(cell string) bool {
	cell = strings.ReplaceAll(cell, "\n", "")
	return terminal.Safe(cell) != cell
}

// guard puts an apostrophe before a cell that would not stay as it is. CSV has no escapes, so a cell
// with control characters, or one that would be mistaken for such, follows it as a JSON string.
func guard(cell string) string {
	if _, mistaken := unescape(cell); mistaken || hasControls(cell) {
		quoted, _ := strictjson.Marshal(cell) // an AID's text is valid UTF-8
		return "'" + string(terminal.SafeJSON(quoted))
	}
	if needsGuard(cell) {
		return "'" + cell
	}
	return cell
}

func unescape(cell string) (text string, ok bool) {
	ok = strings.HasPrefix(cell, `'"`) && strings.HasSuffix(cell, `"`) && strictjson.Unmarshal([]byte(cell[1:]), &text) == nil
	return text, ok
}

// unguard undoes guard, and trims any other cell.
func unguard(cell string) string {
	if text, ok := unescape(cell); ok {
		return text
	}
	if rest, ok := strings.CutPrefix(cell, "'"); ok && needsGuard(rest) {
		return rest
	}
	return strings.TrimSpace(cell)
}
