package main

import (
	"context"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/terminal"
	"github.com/agentroot/agentroot/protocol/api"
)

type trustCmd struct {
	Add    trustAdd    `cmd:"" help:"Let an outside issuer's tokens count." example:"registryctl trust add ci --preset github --repository-id 4711 --claim /ref=refs/heads/main --capability 'deploy:*'\nregistryctl trust add prod --preset kubernetes --issuer https://kubernetes.default.svc.cluster.local --jwks jwks.json --namespace agents\nregistryctl trust add admins --grants operator --role admin --issuer https://login.example.com --client-id agentroot --claim /groups=platform\nregistryctl trust add --file rule.json"`
	List   trustList   `cmd:"" help:"Show the trust rules." example:"registryctl trust list"`
	Show   trustShow   `cmd:"" help:"Show one rule. With --json, that is a file for \"trust add\"." example:"registryctl trust show ci"`
	Test   trustTest   `cmd:"" help:"Say, claim by claim, why a token would pass or fail. It spends nothing." example:"registryctl trust test ci --token-file token.jwt"`
	Remove trustRemove `cmd:"" help:"Delete a rule." example:"registryctl trust remove ci"`
	Resume trustResume `cmd:"" help:"End the hold that a restore put on a rule." example:"registryctl trust resume ci"`
	Allow  trustAllow  `cmd:"" help:"Let a revoked workload join again." example:"registryctl trust allow ci.4711"`
}

type trustList struct{}

func (*trustList) Run(ctx context.Context, a *app, c *connection) error {
	rules, err := collect(c.TrustRules(ctx), 0)
	if err != nil {
		return err
	}
	return list(a, "rules", rules, "NAME,STATUS,GRANTS,ISSUER,CLAIMS", func(r api.TrustRuleRecord) []string {
		return []string{r.Name, ruleStatus(r), r.Grants + " " + r.Workload + r.User + string(r.Role), r.Issuer, clip(strings.Join(demands(r), " "))}
	})
}

func ruleStatus(r api.TrustRuleRecord) string {
	if r.Held {
		return "held"
	}
	return "active"
}

func demands(r api.TrustRuleRecord) (lines []string) {
	for _, pointer := range slices.Sorted(maps.Keys(r.Claims)) {
		lines = append(lines, pointer+"="+string(r.Claims[pointer]))
	}
	return lines
}

type trustShow struct {
	Name string `arg:"" help:"The rule's name."`
}

func (s *trustShow) Run(ctx context.Context, a *app, c *connection) error {
	r, err := c.TrustRule(ctx, s.Name)
	if err != nil {
		return err
	}
	return a.showRule(r)
}

func (a *app) showRule(r *api.TrustRuleRecord) error {
	if a.JSON {
		return printJSON(r)
	}
	pairs := []string{"Rule", r.Name, "Status", ruleStatus(*r), "Grants", r.Grants, "Issuer", r.Issuer, "Keys", keySource(r.TrustRule),
		"Audience", r.Audience, "Client", r.ClientID, "Scopes", strings.Join(r.Scopes, " ")}
	label := "Claims"
	for _, demand := range demands(*r) {
		pairs = append(pairs, label, demand)
		label = ""
	}
	pairs = append(pairs, "Workload", r.Workload, "User", r.User, "Role", string(r.Role), "Agents' ids", r.AgentPrefix,
		"Capabilities", strings.Join(r.Capabilities, " "), "Operator", r.Operator)
	if r.TTL > 0 {
		pairs = append(pairs, "Lasts", cli.Duration(time.Duration(r.TTL)*time.Second).String())
	}
	if r.KeysPerToken > 0 {
		pairs = append(pairs, "Keys per token", strconv.FormatInt(r.KeysPerToken, 10))
	}
	return fields(append(pairs, "Added", dated(r.CreatedAt))...)
}

func keySource(r api.TrustRule) string {
	source := "by discovery"
	if r.JWKS != nil {
		return "in the rule"
	} else if r.JWKSURL != "" {
		source = r.JWKSURL
	}
	if r.CA != "" {
		source += ", with the rule's own CA"
	}
	return source
}

type trustTest struct {
	Name      string `arg:"" help:"The rule's name."`
	TokenFile string `required:"" aliases:"identity-token-file" placeholder:"FILE" help:"A token from the rule's issuer."`
}

func (t *trustTest) Run(ctx context.Context, a *app) error {
	token, err := readToken(t.TokenFile)
	if err != nil {
		return err
	}
	c, err := a.connect()
	if err != nil {
		return err
	}
	verdict, err := c.TestTrustRule(ctx, t.Name, token)
	if err != nil {
		return err
	}
	if err := a.showVerdict(verdict); err != nil || verdict.Passed {
		return err
	}
	return cli.ErrReported
}

func (a *app) showVerdict(verdict *api.TrustVerdict) error {
	if a.JSON {
		return printJSON(verdict)
	}
	var rows [][]string
	for _, check := range verdict.Checks {
		rows = append(rows, []string{map[bool]string{true: "ok", false: "FAILS"}[check.Passed], check.Name, check.Detail})
	}
	defer note(map[bool]string{true: "The token passes the rule.", false: "The token would be refused."}[verdict.Passed])
	return terminal.WriteTable(os.Stdout, rows)
}

type trustRemove trustShow

func (r *trustRemove) Run(ctx context.Context, a *app, c *connection) error {
	rule, err := c.TrustRule(ctx, r.Name)
	if err != nil {
		return err
	}
	consequence := map[string]string{
		api.GrantsAgent:    "Its agents last until their AIDs expire: \"registryctl revoke agents --rule " + rule.Name + "\" ends them now.",
		api.GrantsUser:     "Tokens that were issued for its people last until they expire.",
		api.GrantsOperator: "Whoever signed in under it is signed out.",
	}[rule.Grants]
	if err := a.confirm(ctx, "This deletes the rule %s, for tokens from %s.\n%s", rule.Name, rule.Issuer, consequence); err != nil {
		return err
	}
	if rule, err = c.DeleteTrustRule(ctx, r.Name); err != nil {
		return err
	}
	return a.result(rule, "Deleted the rule %s.", rule.Name)
}

type trustResume trustShow

func (r *trustResume) Run(ctx context.Context, a *app, c *connection) error {
	rule, err := c.TrustRule(ctx, r.Name)
	if err == nil && rule.Held {
		rule, err = c.AddTrustRule(ctx, rule.TrustRule)
	}
	if err != nil {
		return err
	}
	return a.result(rule, "The rule %s is active.", rule.Name)
}

type trustAllow struct {
	Workload string `arg:"" help:"The workload's name."`
	Reason   string `placeholder:"TEXT" help:"Why, for the audit trail."`
}

func (w *trustAllow) Run(ctx context.Context, a *app, c *connection) error {
	allowed, err := c.AllowWorkload(ctx, w.Workload, w.Reason)
	if err != nil {
		return err
	}
	return a.result(allowed, "The workload %s can join. Instances that were revoked stay so.", allowed.Workload)
}
