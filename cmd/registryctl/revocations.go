package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/protocol/aip"
)

type revocationsCmd struct {
	List   revocationsList   `cmd:"" help:"Show the revocation list, once its signature is checked." example:"registryctl revocations list"`
	Watch  revocationsWatch  `cmd:"" help:"Print each change to the list as it happens." example:"registryctl revocations watch\nregistryctl revocations watch --json | jq .target"`
	Export revocationsExport `cmd:"" help:"Save the signed list, to verify with offline." example:"registryctl revocations export --out revocations.json --jwks-out jwks.json"`
}

// kindOf names an entry's array as "registryctl revoke" does.
func kindOf(r aip.Revocation) string {
	if r.Workload() != "" {
		return "workload"
	}
	switch r.List {
	case aip.RevokedKeys:
		return "signing-key"
	case aip.SupersededAIDs:
		return "older-aids"
	}
	return strings.ReplaceAll(strings.TrimSuffix(strings.TrimPrefix(string(r.List), "revoked_"), "s"), "_", "-")
}

func targetOf(r aip.Revocation) string {
	switch {
	case r.Workload() != "":
		return r.Workload()
	case r.BelowRevision > 0:
		return fmt.Sprintf("%s below revision %d", r.ID, r.BelowRevision)
	case r.UserRef != "":
		return r.ID + " from " + r.UserRef
	}
	return r.ID
}

type revocationsList struct{}

func (*revocationsList) Run(ctx context.Context, a *app) error {
	p, err := a.fetchPublished(ctx, a.JSON)
	if err != nil {
		return err
	}
	if a.JSON {
		return outFile("").saveJSON(p.signedList)
	}
	defer note("Version %d of %s's list: its signature is good until %s.", p.list.Version, p.list.Issuer, stamp(p.list.ExpiresAt))
	return list(a, "revocations", p.trust.Revocations.All(), "REVOKED,TYPE,TARGET,REASON", func(r aip.Revocation) []string {
		return []string{stamp(r.RevokedAt), kindOf(r), targetOf(r), r.Reason}
	})
}

type revocationsExport struct {
	Out     outFile `placeholder:"FILE" help:"Where to write the list. Default: standard output."`
	JWKSOut outFile `name:"jwks-out" placeholder:"FILE" help:"Also save the registry's key set."`
}

func (e *revocationsExport) Run(ctx context.Context, a *app) error {
	if e.JWKSOut != "" && (e.JWKSOut == e.Out || (e.JWKSOut.isStdout() && e.Out.isStdout())) {
		return cli.Usagef("--out and --jwks-out must name different files")
	}
	p, err := a.fetchPublished(ctx, true)
	if err == nil && e.JWKSOut != "" {
		err = e.JWKSOut.saveJSON(p.jwks)
	}
	if err == nil {
		err = e.Out.saveJSON(p.signedList)
	}
	if err == nil && !e.Out.isStdout() {
		note("Saved version %d, which expires at %s.", p.list.Version, dated(p.list.ExpiresAt))
	}
	return err
}
