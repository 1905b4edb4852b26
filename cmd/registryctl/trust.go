package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/aip"
)

// published is the registry's key set and revocation list, with the list checked.
type published struct {
	jwks, signedList []byte
	list             *aip.List
	trust            aip.Trust
}

func (a *app) fetchPublished(ctx context.Context) (p published, err error) {
	c, err := a.connect()
	if err != nil {
		return p, err
	}
	// In this order, a rotation in between cannot leave the list's key out.
	if p.signedList, err = c.Revocations(ctx); err != nil {
		return p, err
	}
	if p.jwks, err = c.JWKS(ctx); err != nil {
		return p, err
	}
	if p.trust.Keys, err = aip.ParseKeySet(p.jwks); err != nil {
		return p, err
	}
	if err := p.admitList(false); err != nil {
		return p, fmt.Errorf("the registry's revocation list cannot be trusted: %w", err)
	}
	return p, nil
}

// admitList checks the signed list, and puts it in force.
func (p *published) admitList(allowExpired bool) (err error) {
	p.list, err = p.trust.VerifyList(p.signedList, time.Now())
	if err != nil && (!allowExpired || !errors.Is(err, aip.ListExpired)) {
		return err
	}
	if p.list.Since != nil {
		return errors.New("it holds only changes: use a full list, from \"registryctl revocations export\"")
	}
	p.trust.Revocations = new(aip.Revocations)
	p.trust.Revocations.Apply(p.list)
	return nil
}

// trustFlags say what to verify against: the registry, or saved files.
type trustFlags struct {
	JWKS             string `name:"jwks" placeholder:"FILE" help:"Work offline, with this saved key set."`
	Revocations      string `placeholder:"FILE" help:"With --jwks: a saved revocation list. Without one, revocation is not checked."`
	AllowExpiredList bool   `help:"Use a saved list although it has expired."`
}

// load returns a nil list where revocation cannot be checked.
func (t trustFlags) load(ctx context.Context, a *app) (p published, err error) {
	if t.JWKS == "" && t.Revocations != "" {
		return p, cli.Usagef("--revocations needs --jwks")
	} else if t.JWKS == "" {
		return a.fetchPublished(ctx)
	}
	if p.jwks, err = textfile.Read(t.JWKS); err != nil {
		return p, err
	}
	if p.trust.Keys, err = aip.ParseKeySet(p.jwks); err != nil {
		return p, fmt.Errorf("--jwks: %w", err)
	}
	if t.Revocations == "" {
		return p, nil
	}
	if p.signedList, err = textfile.ReadLarge(t.Revocations); err != nil {
		return p, err
	}
	if err = p.admitList(t.AllowExpiredList); errors.Is(err, aip.ListExpired) {
		return p, fmt.Errorf("--revocations: %w, or add --allow-expired-list", err)
	} else if err != nil {
		return p, fmt.Errorf("--revocations: %w", err)
	}
	return p, nil
}
