package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/api"
)

type trustAdd struct {
	Name  string    `arg:"" optional:"" help:"The rule's name: lower-case letters, digits and -"`
	File  string    `placeholder:"FILE" help:"Read the whole rule from a JSON file, in place of the other flags."`
	Flags ruleFlags `embed:""`
}

type ruleFlags struct {
	Grants   string   `enum:"agent,user,operator," default:"" placeholder:"WHAT" help:"agent (the default), user (people whom agents act for) or operator."`
	Issuer   string   `placeholder:"URL" help:"The tokens' iss, exactly."`
	JWKS     string   `name:"jwks" placeholder:"FILE" help:"The issuer's keys, where the registry cannot reach it. Default: by discovery."`
	JWKSURL  string   `name:"jwks-url" placeholder:"URL" help:"Where its keys are, if it has no discovery."`
	IssuerCA string   `name:"issuer-ca" placeholder:"FILE" help:"The CA of the issuer's TLS certificate, if that is a private one."`
	Audience string   `placeholder:"URL" help:"The tokens' aud. Default: --client-id, else the registry's public URL."`
	Claim    []string `sep:"none" placeholder:"/NAME=TEXT" help:"A claim that a token must have. For true or a number, write /NAME:=true. Repeat a claim to allow any of its values."`

	Capability []string `placeholder:"NAME" help:"Something that its agents may do. Repeat it for each."`
	Operator   string   `placeholder:"NAME" help:"Who runs its agents."`
	TTL        seconds  `name:"ttl" placeholder:"TIME" help:"How long an AID lasts (1h), or an operator's sign-in (8h)."`

	Workload     string `group:"For agents:" placeholder:"TEMPLATE" help:"Their stable name, with claims in braces: ci.{/repository_id}"`
	KeysPerToken int64  `group:"For agents:" placeholder:"N" help:"How many keys one identity token admits (1; for kubernetes, 10)."`

	User string `group:"For users:" placeholder:"TEMPLATE" help:"Their name, with claims in braces: {/email}. Default: {/sub}."`

	Role        api.Role `group:"For operators:" placeholder:"ROLE" help:"The role that they get."`
	ClientID    string   `placeholder:"ID" help:"For operators, the registry's client id at the provider. For users, that of the application which they sign in to."`
	Scope       []string `group:"For operators:" placeholder:"NAME" help:"What to ask the provider for, besides openid. Repeat it for each. Default: email and profile."`
	AgentPrefix string   `placeholder:"TEXT" help:"For operators and users: how their agents' ids must start."`
	MaxUses     *int64   `group:"For operators:" placeholder:"N" help:"How many agents one sign-in may register."`
	RequireAAP  bool     `group:"For operators:" name:"require-aap" help:"Each agent that they register must have passed an AAP challenge."`

	Preset presetFlags `embed:"" group:"Presets:"`
}

func (t *trustAdd) Run(ctx context.Context, a *app) error {
	build := t.Flags.rule
	if t.File != "" {
		build = t.read
	}
	rule, err := build(t.Name)
	if err != nil {
		return err
	}
	if err := cmp.Or(checkIssuerCA(&rule), checkIssuerJWKS(&rule)); err != nil {
		return err
	}
	c, err := a.connect()
	if err != nil {
		return err
	}
	added, err := c.AddTrustRule(ctx, rule)
	if err != nil {
		return err
	}
	if !a.JSON && added.Grants == api.GrantsOperator && added.ClientID != "" {
		if registry, err := c.Metadata(ctx); err == nil {
			defer note("At the provider, allow the redirect URI %s/v1/login/%s/callback", registry.Issuer, added.Name)
		}
	} else if !a.JSON {
		defer note("Try a token against it with \"registryctl trust test %s --token-file FILE\".", added.Name)
	}
	return a.showRule(added)
}

func (t *trustAdd) read(name string) (api.TrustRule, error) {
	if !reflect.ValueOf(t.Flags).IsZero() {
		return api.TrustRule{}, cli.Usagef("--file holds the whole rule: give no flag that describes it")
	}
	text, err := textfile.Read(t.File)
	if err != nil {
		return api.TrustRule{}, err
	}
	var record api.TrustRuleRecord // so that the output of "trust show --json" will do
	if err := decodeFile(text, &record); err != nil {
		return api.TrustRule{}, fmt.Errorf("in %q, %w", t.File, err)
	}
	record.Name = cmp.Or(name, record.Name)
	return record.TrustRule, nil
}

func (f *ruleFlags) rule(name string) (rule api.TrustRule, err error) {
	if name == "" {
		return rule, cli.Usagef("give the rule a name, or give --file")
	}
	rule = api.TrustRule{Name: name, Grants: cmp.Or(f.Grants, api.GrantsAgent), Issuer: f.Issuer, JWKSURL: f.JWKSURL, Audience: f.Audience,
		Capabilities: slices.DeleteFunc(f.Capability, func(name string) bool { return name == "" }), Operator: f.Operator, TTL: int64(f.TTL),
		Workload: f.Workload, User: f.User, KeysPerToken: f.KeysPerToken,
		Role: f.Role, ClientID: f.ClientID, Scopes: f.Scope, AgentPrefix: f.AgentPrefix, MaxUses: f.MaxUses, RequireAAP: f.RequireAAP}
	if f.Preset.Domain != nil && f.Grants == "" {
		return rule, cli.Usagef("--domain admits everyone in it: say as what, with --grants")
	}
	claims := wantedClaims{}
	for _, flag := range f.Claim {
		if err := claims.parse(flag); err != nil {
			return rule, err
		}
	}
	if err := f.Preset.apply(&rule, claims); err != nil {
		return rule, err
	}
	if rule.Claims, err = claims.members(); err != nil {
		return rule, err
	}
	if rule.JWKS, err = readObject("--jwks", f.JWKS); err != nil || f.IssuerCA == "" {
		return rule, err
	}
	ca, err := keyfile.ReadCertificates(f.IssuerCA)
	rule.CA = string(ca)
	return rule, err
}

// wantedClaims holds, for each pointer, the values that will do.
type wantedClaims map[string][]json.RawMessage

func (w wantedClaims) parse(flag string) error {
	pointer, value, ok := strings.Cut(flag, "=")
	if !ok || !strings.HasPrefix(pointer, "/") {
		return cli.Usagef("--claim %.80q must be like /ref=refs/heads/main, or /email_verified:=true", flag)
	}
	pointer, isJSON := strings.CutSuffix(pointer, ":")
	if !isJSON {
		return w.addTexts(pointer, value)
	}
	if !json.Valid([]byte(value)) {
		return cli.Usagef("--claim %.80q: after := comes true, false or a number, and after = alone comes text", flag)
	}
	w[pointer] = append(w[pointer], json.RawMessage(value))
	return nil
}

func (w wantedClaims) addTexts(pointer string, texts ...string) error {
	for _, text := range texts {
		quoted, err := strictjson.Marshal(text)
		if err != nil || text == "" { // as from a variable that is not set
			return cli.Usagef("the value for the claim %.80s must be UTF-8 text, and not empty", pointer)
		}
		w[pointer] = append(w[pointer], quoted)
	}
	return nil
}

func (w wantedClaims) members() (_ map[string]json.RawMessage, err error) {
	members := map[string]json.RawMessage{}
	for pointer, values := range w {
		if len(values) == 1 {
			members[pointer] = values[0]
		} else if members[pointer], err = strictjson.Marshal(values); err != nil {
			return nil, err
		}
	}
	return members, nil
}
