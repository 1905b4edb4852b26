package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

type tokenCmd struct {
	Agent      string   `required:"" placeholder:"ID" help:"The agent's id."`
	Key        string   `required:"" placeholder:"FILE" help:"The agent's private key."`
	Audience   string   `required:"" placeholder:"URL" help:"The service that the token is for."`
	Scope      []string `placeholder:"NAME" help:"A capability to ask for. Repeat it for each."`
	Policy     string   `placeholder:"FILE" help:"The agent's policy, in YAML or JSON. The token carries its hash."`
	Session    string   `placeholder:"ID" help:"Continue this session, and start no new one."`
	Delegation *string  `placeholder:"FILE" help:"A user's delegation to this agent."`
	DPoPKey    string   `name:"dpop-key" placeholder:"FILE" help:"Bind the token to this private key: each use then needs a DPoP proof."`
}

func (t *tokenCmd) Run(ctx context.Context, a *app) error {
	identity, err := a.identity(ctx, t.Agent, t.Key)
	if err != nil {
		return err
	}
	want := client.TokenRequest{Audience: t.Audience, Scopes: t.Scope, SessionID: t.Session}
	if want.PolicyHash, err = policyHash(t.Policy); err != nil {
		return err
	}
	if t.Delegation != nil { // an empty name must not get a token without limits
		if _, want.Delegation, err = readDelegation(*t.Delegation); err != nil {
			return fmt.Errorf("--delegation: %w", err)
		}
	}
	if t.DPoPKey != "" {
		if want.DPoPKey, err = a.privateKey(ctx, t.DPoPKey); err != nil {
			return err
		}
	}
	token, err := identity.Token(ctx, want)
	if err != nil {
		return err
	}
	return a.result(token, "%s", token.AccessToken)
}

func policyHash(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	policy, err := textfile.Read(path)
	if err != nil {
		return "", err
	}
	hash, err := aip.PolicyHash(policy)
	if err != nil {
		return "", fmt.Errorf("--policy: %w", err)
	}
	return hash, nil
}

var (
	tokenLead  = regexp.MustCompile(`(?i)\A\s*(authorization:\s*)?(bearer|dpop)\s`)
	startOfJWT = regexp.MustCompile(`\AeyJ[\w-]{16}`)
)

// readDocument reads a file, or takes the argument itself if it is a token, whole or not. No error shows one.
func readDocument(argument string) ([]byte, error) {
	if startOfJWT.MatchString(tokenIn([]byte(argument))) && !isFile(argument) {
		return []byte(argument), nil
	}
	return textfile.ReadLarge(argument)
}

// tokenIn returns a token from where people keep one: alone, wrapped over lines, in a header or in the registry's answer.
func tokenIn(text []byte) string {
	var answer api.TokenResponse
	if strictjson.Unmarshal(text, &answer) == nil {
		return answer.AccessToken
	}
	return strings.Trim(strings.Join(strings.Fields(tokenLead.ReplaceAllString(string(text), "")), ""), `"`)
}

// peekToken reads a token's claims without checking them.
func peekToken(compact string) (*aip.Token, error) {
	jwt, err := jose.ParseJWT(compact)
	if err != nil {
		return nil, err
	}
	var token aip.Token
	if strictjson.Unmarshal(jwt.Payload, &token) != nil || token.Nonce == "" || token.SessionID == "" {
		return nil, errors.New("it is a JWT, but not an agent's token")
	}
	return &token, nil
}
