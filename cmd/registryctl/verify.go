package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/tokenfile"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

type verifyCmd struct {
	File     string     `arg:"" help:"The document's file, - for standard input, or a token itself."`
	Trust    trustFlags `embed:""`
	Bundle   string     `placeholder:"FILE" help:"With --jwks, for a certificate: a saved SPIFFE bundle."`
	Audience string     `placeholder:"URL" help:"For a token: the service that it must be for."`
	Scope    []string   `placeholder:"NAME" help:"For a token: something that it must grant."`
	Policy   string     `placeholder:"FILE" help:"For a token: the policy that it must have been issued under."`
	Proof    string     `and:"dpop" placeholder:"FILE" help:"For a token that is bound to a key: the DPoP proof that came with it."`
	Request  string     `and:"dpop" placeholder:"'GET URL'" help:"The method and URL of the request that carried the proof."`

	RequireUser bool   `help:"For a token: it must act for a person."`
	RequireDPoP bool   `name:"require-dpop" help:"For a token: it must be bound to a key."`
	MaxDepth    *uint8 `placeholder:"N" help:"For a token: the most agents in its chain."`
}

func (*verifyCmd) Help() string {
	return "The check runs here, against the registry's key set and revocation list, so it does not spend a token. The exit status is 0 only for a valid document."
}

// verdict is what verify prints.
type verdict struct {
	api.Verdict
	Kind              string   `json:"kind"`
	RevocationChecked bool     `json:"revocation_checked"`
	IssuerEnrolled    *bool    `json:"issuer_enrolled,omitzero"` // of a delegation
	Notes             []string `json:"notes"`                    // what was not checked

	facts []string // labels and values, for people
}

// documentKind is a kind of document, known by a member that it alone has. Its check fills in the
// verdict, and refuses with an *aip.Error.
type documentKind struct {
	name, member string
	check        func(v *verifyCmd, ctx context.Context, a *app, document []byte, out *verdict) error
}

var documentKinds = []documentKind{
	{"token", "access_token", (*verifyCmd).checkToken},
	{"record", "aid", (*verifyCmd).checkRecord},
	{"revocation list", "revoked_agents", (*verifyCmd).checkList},
	{"AID", "registry_key_id", (*verifyCmd).checkAID},
	{"delegation", "aaip_version", (*verifyCmd).checkDelegation},
	certificateKind,
}

func kindOfDocument(document []byte) (documentKind, error) {
	if startOfJWT.MatchString(tokenfile.Find(document)) {
		return documentKinds[0], nil
	}
	if isCertificate(document) {
		return certificateKind, nil
	}
	var members map[string]json.RawMessage
	if err := strictjson.Unmarshal(document, &members); err != nil && bytes.HasPrefix(bytes.TrimSpace(document), []byte("{")) {
		return documentKind{}, fmt.Errorf("the document cannot be read: %w", err)
	}
	var names []string
	for _, kind := range documentKinds {
		if names = append(names, kind.name); members[kind.member] != nil {
			return kind, nil
		}
	}
	return documentKind{}, fmt.Errorf("this is none of the documents that can be verified: %s", strings.Join(names, ", "))
}

func (v *verifyCmd) Run(ctx context.Context, a *app) error {
	document, err := readDocument(v.File)
	if err != nil {
		return err
	}
	kind, err := kindOfDocument(document)
	if err != nil {
		return err
	}
	// A demand that is silently dropped would read as met.
	if kind.name != "token" && (v.Audience+v.Policy+v.Proof != "" || v.Scope != nil || v.RequireUser || v.RequireDPoP || v.MaxDepth != nil) {
		return cli.Usagef("--audience, --scope, --policy, --proof, --require-… and --max-depth are for tokens, and this is not one; for a delegation, see \"registryctl delegations verify\"")
	}
	out := verdict{Kind: kind.name}
	err = kind.check(v, ctx, a, document, &out)
	if refusal, ok := err.(*aip.Error); ok { //nolint:errorlint // a wrapped one is about the JWKS or the list, not the document
		out.Verdict = api.Verdict{Error: refusal.Code, Detail: refusal.Detail}
		return cmp.Or(a.result(out, "Invalid %s: %s", kind.name, refusal), cli.ErrReported)
	} else if err != nil {
		return err
	}
	out.Valid = true
	return a.valid(out, kind.name, out.facts, out.Notes)
}

// trust loads what to check against, and says in the verdict how far that can be relied on.
func (v *verifyCmd) trust(ctx context.Context, a *app, out *verdict) (published, error) {
	p, err := v.Trust.load(ctx, a)
	switch {
	case err != nil:
	case p.list == nil:
		out.Notes = append(out.Notes, "revocation was not checked: add --revocations, or leave out --jwks")
	case !time.Now().Before(p.list.ExpiresAt):
		out.Notes = append(out.Notes, "revocation was not checked past "+stamp(p.list.IssuedAt)+", when the expired list was signed")
	default:
		out.RevocationChecked = true
	}
	return p, err
}
