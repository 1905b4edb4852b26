package aip

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/textfile"
)

// PolicyHash returns AIP's hash of a policy in YAML or JSON: the hex SHA-256 of its RFC 8785 form, less
// metadata.signature. It refuses a policy that two readers could turn into different JSON.
func PolicyHash(policy []byte) (string, error) {
	canonical, err := canonicalPolicy(policy)
	if err != nil {
		return "", fmt.Errorf("the policy cannot be hashed: %w", err)
	}
	sum := sha256.Sum256(canonical)
	return hex.EncodeToString(sum[:]), nil
}

func canonicalPolicy(policy []byte) ([]byte, error) {
	text, err := textfile.Decode(policy)
	if err != nil {
		return nil, err
	}
	// YAML parsers misread some JSON, such as escaped surrogate pairs.
	if !json.Valid(text) {
		if text, err = yamlToJSON(text); err != nil {
			return nil, err
		}
	}
	if !bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		return nil, errors.New("it must be a mapping of names to values")
	}
	var members map[string]json.RawMessage
	if err := strictjson.DecodeOpen(text, &members); err != nil {
		return nil, err
	}
	if err := strictjson.ExactNumbers(text); err != nil {
		return nil, err
	}
	if metadata := members["metadata"]; bytes.HasPrefix(metadata, []byte("{")) {
		if members["metadata"], err = strictjson.CanonicalWithout(metadata, "signature"); err != nil {
			return nil, err
		}
	}
	return strictjson.Canonical(members)
}
