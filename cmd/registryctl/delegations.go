package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aaip"
)

type delegationsCmd struct {
	Create delegationsCreate `cmd:"" help:"Sign a delegation to an agent, as a user. It works offline." example:"registryctl delegations create --key user.pem --user user@example.com --agent billing-bot --scope payments:send --max-amount '50 USD' --expires 8h --out delegation.json"`
	Verify delegationsVerify `cmd:"" help:"Check a delegation, and an action against it." example:"registryctl delegations verify delegation.json --scope payments:send --amount '49.99 USD'\nregistryctl delegations verify delegation.json --offline"`
	Revoke delegationsRevoke `cmd:"" help:"Revoke a delegation, as its issuer or as an admin." example:"registryctl delegations revoke delegation.json --key user.pem\nregistryctl delegations revoke --all --key user.pem"`
}

type delegationsCreate struct {
	Key       string   `required:"" placeholder:"FILE" help:"Your Ed25519 private key, in PEM, hex or any other form."`
	User      string   `required:"" aliases:"issuer,from" placeholder:"ID" help:"Your id, as it is enrolled."`
	Agent     string   `required:"" aliases:"subject,to" placeholder:"ID" help:"The agent that may act for you."`
	Scope     []string `required:"" placeholder:"NAME" help:"Something that it may do, such as payments:send or data:read:*. Repeat it for each."`
	Expires   moment   `default:"1h" placeholder:"TIME" help:"When it ends: a time, or a time from now such as 8h. Default: 1h."`
	NotBefore moment   `placeholder:"TIME" help:"When it starts. Default: now."`
	ID        string   `placeholder:"del_NAME" help:"Its id, which becomes public if it is revoked. Default: a random one."`
	Out       outFile  `placeholder:"FILE" help:"Save it to a file."`

	MaxAmount    *string  `group:"Constraints:" placeholder:"'50 USD'" help:"The most for each transaction."`
	WindowStart  moment   `group:"Constraints:" placeholder:"TIME" help:"When its time window opens."`
	WindowEnd    moment   `group:"Constraints:" placeholder:"TIME" help:"When its time window closes."`
	AllowDomain  []string `group:"Constraints:" sep:"none" aliases:"allowed-domain,allowed-domains" placeholder:"HOST" help:"A domain that it may deal with: example.com, *.example.com or example.*. Repeat it for each."`
	BlockDomain  []string `group:"Constraints:" sep:"none" aliases:"blocked-domain,blocked-domains" placeholder:"HOST" help:"A domain that it may not deal with."`
	BlockKeyword []string `group:"Constraints:" sep:"none" aliases:"blocked-keyword,blocked-keywords" placeholder:"TEXT" help:"Words that its content may not hold. Repeat it for each, or separate them with commas."`
}

func (d *delegationsCreate) Run(ctx context.Context, a *app) error {
	grant, err := d.grant()
	if err != nil {
		return err
	}
	key, err := a.userKey(ctx, d.Key)
	if err != nil {
		return err
	}
	document, err := grant.Sign(key, time.Now())
	if err != nil {
		return err
	}
	signed, err := aaip.Parse(document)
	if err != nil {
		return err
	}
	if err := d.Out.saveJSON(document); err != nil {
		return err
	}
	if a.JSON && !d.Out.isStdout() {
		return outFile("").saveJSON(document)
	} else if !a.JSON {
		note("Signed %s: %s may act for %s until %s.", signed.ID, d.Agent, d.User, dated(signed.ExpiresAt))
	}
	return nil
}

func (d *delegationsCreate) grant() (g aaip.Grant, err error) {
	second := func(m moment) time.Time { return m.ahead().Truncate(time.Second) }
	g = aaip.Grant{ID: d.ID, Issuer: aaip.Identity{ID: d.User}, Subject: aaip.Identity{ID: d.Agent},
		Scope: strings.Fields(strings.Join(d.Scope, " ")), NotBefore: second(d.NotBefore), ExpiresAt: second(d.Expires)}
	limits := aaip.Constraints{AllowedDomains: splitCommas(d.AllowDomain), BlockedDomains: splitCommas(d.BlockDomain),
		BlockedKeywords: splitCommas(d.BlockKeyword)}
	if d.MaxAmount != nil {
		money, err := parseMoney("--max-amount", *d.MaxAmount)
		if err != nil {
			return g, err
		}
		limits.MaxAmount = &money
	}
	start, end := second(d.WindowStart), second(d.WindowEnd)
	if !start.IsZero() {
		limits.TimeWindow.Start = new(stamp(start))
	}
	if !end.IsZero() {
		limits.TimeWindow.End = new(stamp(end))
	}
	switch now := time.Now(); {
	case !g.ExpiresAt.After(now):
		return g, cli.Usagef("--expires must be in the future")
	case !g.ExpiresAt.After(start) || !g.ExpiresAt.After(g.NotBefore):
		return g, cli.Usagef("it would expire before it starts: give a later --expires")
	case !end.IsZero() && (!end.After(start) || !end.After(now) || !end.After(g.NotBefore)):
		return g, cli.Usagef("--window-end must be in the future, and after --window-start and --not-before")
	}
	if g.Constraints, err = strictjson.Marshal(limits); err != nil {
		return g, fmt.Errorf("a domain or a keyword is not UTF-8 text: %w", err)
	}
	return g, nil
}

// splitCommas keeps an empty value, to be refused: a shell variable that is not set must not lift a limit.
func splitCommas(values []string) (all []string) {
	for _, value := range values {
		for part := range strings.SplitSeq(value, ",") {
			all = append(all, strings.TrimSpace(part))
		}
	}
	return all
}

func parseMoney(flag, text string) (aaip.Money, error) {
	money, err := aaip.ParseMoney(text)
	if err != nil {
		return money, cli.Usagef("%s: %w", flag, err)
	}
	return money, nil
}
