package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/tokenfile"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

func (v *verifyCmd) checkAID(ctx context.Context, a *app, document []byte, out *verdict) error {
	p, err := v.trust(ctx, a, out)
	if err != nil {
		return err
	}
	aid, err := p.trust.VerifyAID(document, time.Now())
	if err != nil {
		return err
	}
	out.AgentID, out.ExpiresAt, out.Capabilities = aid.AgentID, aid.ExpiresAt, aid.Capabilities
	out.Workload = aid.Workload
	out.facts = []string{"Agent", aid.AgentID, "Workload", aid.Workload, "Operator", aid.Operator, "Capabilities", strings.Join(aid.Capabilities, " "),
		"Issuer", aid.Issuer, "Expires", dated(aid.ExpiresAt)}
	return nil
}

// checkRecord checks the AID in a record, and that the unsigned members around it tell the same story.
func (v *verifyCmd) checkRecord(ctx context.Context, a *app, document []byte, out *verdict) error {
	var record api.Agent
	if err := strictjson.Unmarshal(document, &record); err != nil {
		return &aip.Error{Code: aip.SignatureInvalid, Detail: "it is not an agent's record: " + err.Error()}
	}
	if err := v.checkAID(ctx, a, record.AID, out); err != nil {
		return err
	}
	aid, err := aip.ParseAID(record.AID)
	if err != nil {
		return err
	}
	key, err := aid.Key()
	switch {
	case err != nil || record.AgentID != aid.AgentID || record.Thumbprint != key.Thumbprint() || record.PublicKey != key.JWK():
		return &aip.Error{Code: aip.SignatureInvalid, Detail: "the record's agent_id or key is not that of the AID in it"}
	case record.Workload != aid.Workload:
		return &aip.Error{Code: aip.SignatureInvalid, Detail: "the record's workload is not that of the AID in it"}
	case !out.RevocationChecked && (record.Status == api.AgentRevoked || record.Status == api.AgentSuspended):
		return &aip.Error{Code: aip.AgentRevoked, Detail: "the record says that the agent is " + string(record.Status)}
	}
	return nil
}

func (v *verifyCmd) checkToken(ctx context.Context, a *app, document []byte, out *verdict) error {
	p, err := v.trust(ctx, a, out)
	if err != nil {
		return err
	}
	compact := tokenfile.Find(document)
	want := aip.Expected{Audience: v.Audience, Scopes: strings.Fields(strings.Join(v.Scope, " ")),
		RequireUser: v.RequireUser, RequireDPoP: v.RequireDPoP}
	if v.MaxDepth != nil {
		want.MaxDepth = cmp.Or(int(*v.MaxDepth), -1) // 0 would stand for no limit
	}
	if want.PolicyHash, err = policyHash(v.Policy); err != nil {
		return err
	}
	if claimed, err := peekToken(compact); err == nil && want.Audience == "" {
		want.Audience = claimed.Audience
		out.Notes = append(out.Notes, "the audience was not checked: add --audience")
	}
	if v.Proof != "" {
		proof, err := readDocument(v.Proof)
		if err != nil {
			return err
		}
		want.DPoP.Proof = tokenfile.Find(proof)
		want.DPoP.Method, want.DPoP.URL, _ = strings.Cut(v.Request, " ")
	}
	token, _, err := p.trust.VerifyToken(compact, want, time.Now())
	if err != nil {
		return err
	}
	out.Verdict = api.VerdictOn(token)
	out.facts = []string{"Agent", token.AgentID, "Workload", token.Workload, "Audience", token.Audience, "Scope", token.Scope, "Session", token.SessionID,
		"Nonce", token.Nonce, "Issuer", token.Issuer, "Expires", dated(token.ExpiresAt), "Constraints", string(token.Constraints)}
	if token.User != nil {
		out.facts = append(out.facts, "For user", token.User.UserID, "Delegation", token.User.DelegationID)
	}
	if token.User != nil || token.Ancestors != nil {
		out.facts = append(out.facts, drawChain(token)...)
	}
	if token.Constraints != nil {
		out.Notes = append(out.Notes, "of the constraints, only the time window was checked")
	}
	return nil
}

// drawChain returns labels and values that show who handed the work to whom.
func drawChain(token *aip.Token) (facts []string) {
	links := token.Chain()
	links[len(links)-1] += " (holds this token)"
	if token.User != nil {
		links = slices.Insert(links, 0, token.User.UserID+" (a person, by "+token.User.AuthMethod+")")
	}
	facts = []string{"Chain", links[0]}
	for i, link := range links[1:] {
		facts = append(facts, "", strings.Repeat("   ", i)+"└─ "+link)
	}
	return facts
}

func (v *verifyCmd) checkList(ctx context.Context, a *app, document []byte, out *verdict) error {
	p, err := v.Trust.load(ctx, a)
	if err != nil {
		return err
	}
	checked, err := p.trust.VerifyList(document, time.Now())
	if errors.Is(err, aip.ListExpired) && v.Trust.AllowExpiredList {
		out.Notes = append(out.Notes, "the list has expired")
	} else if err != nil {
		return err
	}
	if out.RevocationChecked = p.list != nil; p.list != nil && p.list.Version > checked.Version {
		out.Notes = append(out.Notes, fmt.Sprintf("it is out of date: there is a version %d", p.list.Version))
	}
	if checked.Since != nil {
		out.Notes = append(out.Notes, fmt.Sprintf("it holds only the changes after version %d", *checked.Since))
	}
	out.ExpiresAt = checked.ExpiresAt
	out.facts = []string{"Issuer", checked.Issuer, "Version", strconv.FormatInt(checked.Version, 10),
		"Entries", strconv.Itoa(len(slices.Collect(checked.All()))), "Expires", dated(checked.ExpiresAt)}
	return nil
}
