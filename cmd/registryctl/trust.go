package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/aip"
)

// published is the registry's key set and revocation list, with the list checked. The entries are in trust.
type published struct {
	jwks, signedList []byte
	list             *aip.List
	trust            aip.Trust
}

// fetchPublished keeps the list's text only if that is wanted, since it takes more memory than the entries.
func (a *app) fetchPublished(ctx context.Context, withText bool) (p published, err error) {
	c, err := a.connect()
	if err != nil {
		return p, err
	}
	// In this order, a rotation in between cannot leave the list's key out.
	var list *aip.UncheckedList
	if !withText {
		list, err = c.ReadRevocations(ctx)
	} else if p.signedList, err = c.Revocations(ctx); err == nil {
		list, err = aip.ReadList(bytes.NewReader(p.signedList))
	}
	const untrusted = "the registry's revocation list cannot be trusted: %w"
	if errors.Is(err, aip.SignatureInvalid) {
		return p, fmt.Errorf(untrusted, err)
	} else if err != nil {
		return p, err
	}
	if p.jwks, err = c.JWKS(ctx); err != nil {
		return p, err
	}
	if p.trust.Keys, err = aip.ParseKeySet(p.jwks); err != nil {
		return p, err
	}
	if err := p.admitList(list, false); err != nil {
		return p, fmt.Errorf(untrusted, err)
	}
	return p, nil
}

// admitList checks a signed list, and puts it in force.
func (p *published) admitList(list *aip.UncheckedList, allowExpired bool) (err error) {
	p.list, p.trust.Revocations, err = list.Verify(p.trust, time.Now())
	if err != nil && (!allowExpired || !errors.Is(err, aip.ListExpired)) {
		return err
	}
	if p.list.Since != nil {
		return errors.New("it holds only changes: use a full list, from \"registryctl revocations export\"")
	}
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
		return a.fetchPublished(ctx, false)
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
	list, err := aip.ReadList(bytes.NewReader(p.signedList))
	if err == nil {
		err = p.admitList(list, t.AllowExpiredList)
	}
	if errors.Is(err, aip.ListExpired) {
		return p, fmt.Errorf("--revocations: %w, or add --allow-expired-list", err)
	} else if err != nil {
		return p, fmt.Errorf("--revocations: %w", err)
	}
	return p, nil
}
