package api

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"unicode/utf16"

	"github.com/agentroot/agentroot/protocol/aip"
)

// VerdictOn describes a token that has passed.
func VerdictOn(token *aip.Token) Verdict {
	return Verdict{Valid: true, AgentID: token.AgentID, Workload: token.Workload, ExpiresAt: token.ExpiresAt, SessionID: token.SessionID,
		Scope: token.Scope, User: token.User, Constraints: token.Constraints, Chain: token.Chain()}
}

// Headers tells an upstream which agent calls, for whom, and within what. Those that do not apply are empty.
func (v Verdict) Headers() map[string]string {
	headers := make(map[string]string, len(headerNames))
	for i, value := range v.headerValues() {
		headers[headerNames[i]] = value
	}
	return headers
}

// SetHeaders puts Headers in h. With all it sets the empty ones too, so that a gateway which copies them overwrites what a client forged.
func (v Verdict) SetHeaders(h http.Header, all bool) {
	values := v.headerValues()
	for i, value := range values {
		if all || value != "" {
			h[headerNames[i]] = values[i : i+1 : i+1]
		}
	}
}

var headerNames = []string{"X-Agent-Id", "X-Agent-Workload", "X-Agent-Chain", "X-Agent-Session", "X-Agent-Scope",
	"X-Agent-User", "X-Agent-User-Ref", "X-Agent-Delegation", "X-Agent-Constraints"}

// headerValues is in the order of headerNames.
func (v Verdict) headerValues() []string {
	user := cmp.Or(v.User, &aip.UserBinding{})
	return []string{v.AgentID, v.Workload, strings.Join(v.Chain, " "), v.SessionID, headerText(v.Scope),
		headerText(user.UserID), headerText(user.UserRef), headerText(user.DelegationID), headerJSON(v.Constraints)}
}

// headerText percent-encodes what a header cannot carry, and the percent sign.
func headerText(text string) string {
	var out strings.Builder
	out.Grow(len(text))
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
