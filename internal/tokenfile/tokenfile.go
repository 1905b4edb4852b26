// Package tokenfile finds a token where people and their tools keep one. No error shows a part of its input.
package tokenfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/textfile"
)

var lead = regexp.MustCompile(`(?i)\A\s*(authorization:\s*)?(bearer|dpop)\s`)

// Find returns a token that stands alone, in quotes, wrapped over lines, in a header or in an OAuth answer.
func Find(text []byte) string {
	var oauth struct {
		AccessToken string `json:"access_token"`
	}
	if strictjson.Unmarshal(text, &oauth) == nil {
		return oauth.AccessToken
	}
	return strings.Trim(strings.Join(strings.Fields(lead.ReplaceAllString(string(text), "")), ""), `"'`)
}

// Identity is Find for a token that may be another issuer's.
// Of a provider's answer it takes the ID token: the access token beside it is no business of the registry's.
func Identity(text []byte) (string, error) {
	if !bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		return Find(text), nil
	}
	var answer struct {
		IDToken string `json:"id_token"`
	}
	if strictjson.Unmarshal(text, &answer) != nil {
		return "", errors.New("it is JSON that is damaged or cut short: save the token alone")
	}
	if answer.IDToken != "" {
		return answer.IDToken, nil
	}
	var platform struct {
		Value  string `json:"value"` // GitHub Actions
		Status struct {
			Token string `json:"token"` // Kubernetes
		} `json:"status"`
	}
	_ = strictjson.Unmarshal(text, &platform) // other JSON leaves it empty
	if token := cmp.Or(Find(text), platform.Value, platform.Status.Token); token != "" {
		return token, nil
	}
	return "", errors.New("it is JSON with no id_token or access_token: save the token alone")
}

// Read is Identity for a file.
func Read(path string) (string, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return "", err
	}
	token, err := Identity(text)
	if err != nil {
		return "", fmt.Errorf("cannot use the token in %q: %w", path, err)
	}
	return token, nil
}
