package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
)

// A rule's CA and JWKS are pasted from elsewhere. These put them in the form that the registry takes,
// and refuse a private key here, so that one never leaves the machine.

func checkIssuerCA(rule *api.TrustRule) error {
	if rule.CA == "" {
		return nil
	}
	ca, err := keyfile.DecodeCertificates([]byte(rule.CA))
	if bytes.Contains(ca, []byte("PRIVATE KEY")) {
		err = errors.New("it holds a private key: give the certificates alone")
	}
	if err != nil {
		return fmt.Errorf("the issuer's CA is refused: %w", err)
	}
	if strings.ReplaceAll(rule.CA, "\r", "") != string(ca) { // else it stays: the registry compares it as text
		rule.CA = string(ca)
	}
	return nil
}

func checkIssuerJWKS(rule *api.TrustRule) error {
	var pasted struct {
		Kty     string          `json:"kty"`
		JWKSURI string          `json:"jwks_uri"`
		Keys    json.RawMessage `json:"keys"`
	}
	_ = strictjson.Unmarshal(rule.JWKS, &pasted) // ParseForeignKeys says what is wrong
	switch {
	case rule.JWKS == nil || string(rule.JWKS) == "null":
		return nil
	case pasted.Keys != nil:
	case pasted.JWKSURI != "":
		return fmt.Errorf("the JWKS is a discovery document: save what its jwks_uri serves, at %.200q", pasted.JWKSURI)
	case pasted.Kty != "":
		rule.JWKS = slices.Concat([]byte(`{"keys":[`), rule.JWKS, []byte("]}"))
	}
	if _, err := jose.ParseForeignKeys(rule.JWKS); err != nil {
		return fmt.Errorf("the JWKS is refused: %w", err)
	}
	return nil
}
