package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/internal/tokenfile"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

type tokenCmd struct {
	Agent    string          `required:"" placeholder:"ID" help:"The agent's id."`
	Key      string          `required:"" placeholder:"FILE" help:"The agent's private key."`
	Audience string          `xor:"for" required:"" placeholder:"URL" help:"The service that the token is for."`
	ToAgent  string          `xor:"for" required:"" placeholder:"ID" help:"Or the agent that it hands work to."`
	Scope    []string        `placeholder:"NAME" help:"A capability to ask for. Repeat it for each."`
	Policy   string          `placeholder:"FILE" help:"The agent's policy, in YAML or JSON. The token carries its hash."`
	Session  string          `placeholder:"ID" help:"Continue this session, and start no new one."`
	Format   aip.TokenFormat `enum:"aip+jwt,at+jwt,jwt-svid," default:"" placeholder:"FORMAT" help:"aip+jwt, at+jwt or jwt-svid. Default: the registry's."`

	// These are pointers, since an empty name must not get a token without limits.
	Delegation   *string `xor:"serves" placeholder:"FILE" help:"Act for a user, by their delegation to this agent."`
	IDToken      *string `xor:"serves" name:"id-token" placeholder:"FILE" help:"Act for a person, by their ID token."`
	IDJAG        *string `xor:"serves" name:"id-jag" placeholder:"FILE" help:"Act for a person, by their provider's ID-JAG for this agent."`
	SubjectToken *string `xor:"serves" placeholder:"FILE" help:"Take work over, by a token that another agent got with --to-agent."`

	DPoPKey string  `name:"dpop-key" placeholder:"FILE" help:"Bind the token to this private key: each use then needs a DPoP proof."`
	Proof   string  `placeholder:"'GET URL'" help:"Also print a DPoP proof for that request, on a line after the token. It needs --dpop-key."`
	Out     outFile `placeholder:"FILE" help:"Save the token to a file that only you can read."`
}

func (*tokenCmd) Help() string {
	return "A token passes once, unless the service allows reuse: get a new one for each request. One from --to-agent can be exchanged until it expires."
}

// issuedToken is what token prints with --json.
type issuedToken struct {
	*api.TokenResponse
	Proof string `json:"dpop_proof,omitzero"`
}

func (t *tokenCmd) Run(ctx context.Context, a *app) error {
	method, target, _ := strings.Cut(t.Proof, " ")
	if t.Proof != "" && (t.DPoPKey == "" || !strings.Contains(target, "://")) {
		return cli.Usagef("--proof takes a method and a URL, such as 'GET https://tools.example.com/', and goes with --dpop-key")
	}
	if t.ToAgent != "" && t.DPoPKey != "" {
		return cli.Usagef("a token that is bound to a key cannot be handed on: with --to-agent, leave --dpop-key out")
	}
	identity, err := a.identity(ctx, t.Agent, t.Key)
	if err != nil {
		return err
	}
	want, err := t.request(ctx, a)
	if err != nil {
		return err
	}
	var issued issuedToken
	if issued.TokenResponse, err = identity.Token(ctx, want); err != nil {
		return err
	}
	if t.Proof != "" {
		if issued.Proof, err = aip.NewDPoP(want.DPoPKey, method, target, issued.AccessToken, time.Now()); err != nil {
			return err
		}
	}
	return t.print(a, issued)
}

func (t *tokenCmd) request(ctx context.Context, a *app) (want client.TokenRequest, err error) {
	want = client.TokenRequest{Audience: t.Audience, Scopes: t.Scope, SessionID: t.Session, Format: t.Format}
	if t.ToAgent != "" {
		if want.Audience, err = a.connection.AgentAudience(ctx, t.ToAgent); err != nil {
			return want, err
		}
	}
	if want.PolicyHash, err = policyHash(t.Policy); err != nil {
		return want, err
	}
	inFile := func(path *string) func(context.Context) (string, error) {
		return func(context.Context) (string, error) { return readToken(*path) }
	}
	switch {
	case t.Delegation != nil:
		if _, want.Delegation, err = readDelegation(*t.Delegation); err != nil {
			return want, fmt.Errorf("--delegation: %w", err)
		}
	case t.IDToken != nil:
		want.Subject = client.ForPerson(inFile(t.IDToken))
	case t.IDJAG != nil:
		want.Subject = client.ForGrant(inFile(t.IDJAG))
	case t.SubjectToken != nil:
		want.Subject = client.ForAgent(inFile(t.SubjectToken))
	}
	if t.DPoPKey != "" {
		want.DPoPKey, err = a.privateKey(ctx, t.DPoPKey)
	}
	return want, err
}

func (t *tokenCmd) print(a *app, issued issuedToken) error {
	lines := []string{issued.AccessToken, issued.Proof}
	if !t.Out.isStdout() {
		if err := textfile.Replace(string(t.Out), []byte(issued.AccessToken+"\n"), 0o600); err != nil {
			return err
		}
		lines = lines[1:]
	}
	if a.JSON {
		return printJSON(issued)
	}
	for _, line := range slices.DeleteFunc(lines, func(line string) bool { return line == "" }) {
		if err := say("%s", line); err != nil {
			return err
		}
	}
	return nil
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

var startOfJWT = regexp.MustCompile(`\AeyJ[\w-]{16}`)

// readDocument reads a file, or takes the argument itself if it is a token, whole or not. No error shows one.
func readDocument(argument string) ([]byte, error) {
	if isToken(argument) {
		return []byte(argument), nil
	}
	return textfile.ReadLarge(argument)
}

// readToken reads a file with a token, ours or another issuer's, or takes the argument itself if it is one.
func readToken(argument string) (string, error) {
	if isToken(argument) {
		return tokenfile.Identity([]byte(argument))
	}
	return tokenfile.Read(argument)
}

func isToken(argument string) bool {
	return startOfJWT.MatchString(tokenfile.Find([]byte(argument))) && !isFile(argument)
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
