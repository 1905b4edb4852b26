package registry

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
)

const (
	maxCapabilities = 256
	maxMetadata     = 8 << 10
)

func checkText(field, text string, limit int) error {
	if !utf8.ValidString(text) || strings.ContainsRune(text, 0) {
		return invalid("%s must be UTF-8 text without NUL characters", field)
	}
	if utf8.RuneCountInString(text) > limit {
		return invalid("%s is longer than %d characters: shorten it", field, limit)
	}
	return checkNoCredential(field, text)
}

// checkNoCredential keeps a credential out of AIDs, the list and the journal, from which nothing can be taken back.
func checkNoCredential(field, text string) error {
	if secretPattern.MatchString(text) {
		return invalid("%s holds a credential, which others could then read: leave it out, and end a leaked one by its id with `registryctl credentials revoke`", field)
	}
	return nil
}

// checkWord is checkText for a value that must be present, and travels in space-separated lists and headers.
func checkWord(field, word string, limit int) error {
	if word == "" {
		return invalid("%s is required, and must not be empty", field)
	}
	if strings.ContainsFunc(word, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }) {
		return invalid("%s must not hold spaces or control characters", field)
	}
	return checkText(field, word, limit)
}

// checkCapabilities returns the list without repeats.
func checkCapabilities(capabilities []string) ([]string, error) {
	if len(capabilities) > maxCapabilities {
		return nil, invalid("capabilities has more than %d entries: use wildcards, such as repos.*", maxCapabilities)
	}
	unique := capabilities[:0:0]
	for i, capability := range capabilities {
		if err := checkWord("capabilities."+strconv.Itoa(i), capability, 128); err != nil {
			return nil, err
		}
		if !slices.Contains(unique, capability) {
			unique = append(unique, capability)
		}
	}
	return unique, nil
}

// checkDescription also makes the metadata canonical, and drops it if it is null or empty.
func checkDescription(d *aip.Description) (err error) {
	if d.ControlType != "" && d.ControlType != aip.ControlOperator && d.ControlType != aip.ControlUserDelegated {
		return invalid("control_type must be operator or user-delegated")
	}
	if d.Metadata, err = checkMetadata(d.Metadata); err != nil {
		return err
	}
	return cmp.Or(checkText("name", d.Name, 256), checkText("description", d.Summary, 4096), checkText("operator", d.Operator, 256))
}

func checkMetadata(metadata json.RawMessage) (json.RawMessage, error) {
	if absent(metadata) {
		return nil, nil
	}
	if err := strictjson.ExactNumbers(metadata); err != nil {
		return nil, invalid("in metadata, %v", err)
	}
	switch canonical, err := strictjson.Canonicalize(metadata); {
	case err != nil || canonical[0] != '{':
		return nil, invalid("metadata must be a JSON object")
	case len(canonical) > maxMetadata:
		return nil, invalid("metadata is larger than 8 KiB: keep the bulk elsewhere, and link to it")
	case len(canonical) == len("{}"):
		return nil, nil
	default:
		return canonical, checkNoCredential("metadata", string(canonical))
	}
}

func absent(member json.RawMessage) bool {
	return len(member) == 0 || bytes.Equal(member, []byte("null"))
}

func checkPublicKey(field string, value json.RawMessage) (aip.PublicKey, error) {
	if absent(value) {
		return aip.PublicKey{}, invalid("%s is required: give it as PEM, a JWK, base64 DER or an OpenSSH line", field)
	}
	key, err := keyfile.ParsePublicJSON(value)
	if err != nil {
		return key, refuse(Invalid, "invalid_public_key", "%s is refused: %v", field, err)
	}
	return key, nil
}

// publicReason checks a reason that goes on the revocation list.
func publicReason(reason string) (string, error) {
	if reason == aip.ReasonSuspended {
		return "", invalid("the reason %q marks a suspension, which can end: give another, or suspend the agent", reason)
	}
	return cmp.Or(reason, "unspecified"), checkText("reason", reason, 256)
}

// documentIn also takes a document as a string, which no JSON library on the way can respell.
func documentIn(member json.RawMessage) []byte {
	var text string
	if strictjson.Unmarshal(member, &text) == nil {
		return []byte(text)
	}
	return member
}
