package trust

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/agentroot/agentroot/internal/issuer"
	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry/internal/access"
	"github.com/agentroot/agentroot/registry/internal/input"
	"github.com/agentroot/agentroot/registry/internal/refusal"
)

// typGrant marks an ID-JAG: a provider's word that one agent may act for one person here.
const typGrant = "oauth-id-jag+jwt"

var placeholder = regexp.MustCompile(`\{[^{}]*\}`)

func validateForUsers(rule *api.TrustRule) error {
	if rule.Workload != "" || rule.KeysPerToken != 0 || rule.Role != "" || rule.MaxUses != nil || rule.RequireAAP ||
		rule.Operator != "" || rule.TTL != 0 || rule.Scopes != nil {
		return refusal.Invalidf("a rule that grants user takes user, agent_prefix, capabilities and client_id, besides what it demands of a token: leave the rest out")
	}
	if rule.AgentPrefix != "" && !aip.ValidAgentID(rule.AgentPrefix) {
		return refusal.Invalidf("agent_prefix must be the start of an agent id: letters, digits and . _ : @ -, with no wildcard")
	}
	rule.User = cmp.Or(rule.User, "{/sub}")
	claims := placeholder.FindAllString(rule.User, -1)
	for _, claim := range claims {
		if !validPointer(strings.Trim(claim, "{}")) {
			return refusal.Invalidf("user has %.100s, which is not a JSON Pointer: start it with /", claim)
		}
	}
	if claims == nil || strings.ContainsAny(placeholder.ReplaceAllString(rule.User, ""), "{}") {
		return refusal.Invalidf("user must be a name with claims in braces, such as {/email}")
	}
	return cmp.Or(input.Text("user", rule.User, 256), input.Text("client_id", rule.ClientID, 256))
}

// checkPeopleApart refuses a rule under which someone could pass for one of the other rule's people.
func (s *Service) checkPeopleApart(rule, other *api.TrustRule) error {
	grant := func(a, b string) bool {
		return (rule.Grants == a && other.Grants == b) || (rule.Grants == b && other.Grants == a)
	}
	sameClient := rule.ClientID != "" && rule.ClientID == other.ClientID // one token may have both audiences
	switch {
	case rule.Issuer != other.Issuer:
	case grant(api.GrantsUser, api.GrantsUser) && s.source(rule) != s.source(other):
		return refusal.New(refusal.Conflict, "issuer_conflict", "the rule %s has the same issuer and another source of keys, "+
			"so either could vouch for the other's people: give both the same jwks, jwks_url and ca, or remove that one first", other.Name)
	case grant(api.GrantsUser, api.GrantsOperator) && (s.audience(rule) == s.audience(other) || sameClient):
		return refusal.New(refusal.Conflict, "audience_shared", "the rule %s has the same issuer and audience or client, so an agent could sign in "+
			"as the person whose ID token it was handed: give the registry's sign-in a client of its own at the provider", other.Name)
	}
	return nil
}

// nameUser fills in the rule's template. The name is for people and services to read: the issuer and the subject say who it is.
func (in *inspection) nameUser() (_ string, err error) {
	subject := in.Claims.Text("/sub")
	if subject == "" || input.Text("sub", subject, maxSubject) != nil {
		return "", errors.New("the token's sub must be text of at most 255 characters")
	}
	name := placeholder.ReplaceAllStringFunc(in.Rule.User, func(claim string) string {
		pointer := strings.Trim(claim, "{}")
		text := in.Claims.Text(pointer)
		switch {
		case text == "":
			err = fmt.Errorf("the name needs %s, and the token has no text there", pointer)
		case pointer == "/email" && !holdsOneOf(in.Claims["email_verified"], value{kindBoolean, "true"}):
			err = errors.New("the name needs /email, and email_verified is not true: anyone could have typed that address")
		case pointer == "/email" && strings.ContainsFunc(text, func(r rune) bool { return r > unicode.MaxASCII }):
			err = errors.New("the name needs /email, and that is not in ASCII, so it could pass for someone else's")
		}
		return text
	})
	if err == nil && (strings.ContainsFunc(name, unicode.IsControl) || name != strings.TrimSpace(name) || input.Text("user", name, access.MaxUserID) != nil) {
		err = errors.New("the name would be too long, or have a control character, or a space at either end")
	}
	name = visible(name)
	in.User = api.User{ID: name, Issuer: in.Rule.Issuer, Subject: subject}
	return name, err
}

// Peek returns a token's claims, which nothing has checked. They are empty for what is not a JWT.
func Peek(token string) (claims Claims) {
	if jwt, err := jose.ParseJWT(strings.TrimSpace(token)); err != nil || strictjson.DecodeOpen(jwt.Payload, &claims) != nil {
		return nil
	}
	return claims
}

// IdentifyUser checks an ID token or an ID-JAG that an agent presents. The first rule by name that accepts both decides.
func (s *Service) IdentifyUser(ctx context.Context, token, agentID string) (*Identity, error) {
	named := Peek(token).Text("/iss")
	rules, err := s.Store.UserRules(ctx, named, "https://"+named) // checkIssuer says which spellings count
	if err != nil {
		return nil, err
	}
	reasons := []error{fmt.Errorf("of the rules that grant user, %d have the issuer %.200q", len(rules), named)}
	for _, rule := range rules {
		if !strings.HasPrefix(strings.ToLower(agentID), strings.ToLower(rule.AgentPrefix)) {
			reasons = append(reasons, fmt.Errorf("%s: the agent %s is outside its agent_prefix", rule.Name, agentID))
			continue
		}
		identity, err := s.inspect(rule).run(ctx, token)
		if errors.Is(err, issuer.ErrUnavailable) { // a later rule might give more than this one would
			return nil, unavailable(err)
		} else if err == nil {
			return identity, nil
		}
		reasons = append(reasons, fmt.Errorf("%s: %w", rule.Name, err))
	}
	return nil, Refused("(any)", errors.Join(reasons...))
}

// Texts returns the strings in a claim that is one, or a list of them.
func (c Claims) Texts(name string) (texts []string) {
	for _, v := range elements(c[name]) {
		if v.kind == kindString {
			texts = append(texts, v.text)
		}
	}
	return texts
}
