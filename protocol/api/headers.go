package api

import (
	"encoding/json"
	"fmt"
	"strings"
	"unicode/utf16"

	"github.com/agentroot/agentroot/protocol/aip"
)

// DelegationHeaders returns the headers that tell an upstream for whom a token's agent acts, and within what.
// Their values are empty for a token without a delegation.
func DelegationHeaders(user *aip.UserBinding, constraints json.RawMessage) map[string]string {
	if user == nil {
		user = &aip.UserBinding{}
	}
	return map[string]string{"X-Agent-User": HeaderText(user.UserID), "X-Agent-Delegation": HeaderText(user.DelegationID),
		"X-Agent-Constraints": headerJSON(constraints)}
}

// HeaderText percent-encodes what a header cannot carry, and the percent sign.
func HeaderText(text string) string {
	var out strings.Builder
	for _, b := range []byte(text) {
		if b < ' ' || b > '~' || b == '%' {
			fmt.Fprintf(&out, "%%%02X", b)
		} else {
			out.WriteByte(b)
		}
	}
	return out.String()
}

// headerJSON uses JSON's own escapes. With percent-encoding, an upstream that forgot to decode
// would still find good JSON, and block the wrong keywords.
func headerJSON(document json.RawMessage) string {
	var out strings.Builder
	for _, unit := range utf16.Encode([]rune(string(document))) {
		switch {
		case unit < ' ': // only ever between tokens
		case unit > '~' || unit == '%':
			fmt.Fprintf(&out, `\u%04x`, unit)
		default:
			out.WriteByte(byte(unit))
		}
	}
	return out.String()
}
