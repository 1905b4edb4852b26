package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

// keysChanged ends a command that changed the keys: a sentence, and the purpose's keys as they now stand.
func (a *app) keysChanged(change *api.KeyChange, format string, args ...any) error {
	if a.JSON {
		return printJSON(change)
	}
	if err := say(format+"\n", args...); err != nil {
		return err
	}
	if change.Retiring || change.AIDsToSign > 0 {
		defer note("\nIts AIDs are being signed again: \"registryctl keys watch\" follows that.")
	}
	return a.listKeys(change.Keys, false)
}

type purposeArg struct {
	Purpose aip.Purpose `arg:"" optional:"" enum:"root,token,x509,log," default:"" help:"root (signs AIDs and revocation lists), token (signs tokens), x509 (signs certificates) or log (signs checkpoints)."`
	Flag    aip.Purpose `name:"purpose" enum:"root,token,x509,log," default:"" placeholder:"PURPOSE" help:"The same, as a flag."`
}

func (p purposeArg) get() (aip.Purpose, error) {
	purpose := cmp.Or(p.Purpose, p.Flag)
	if purpose == "" || (p.Flag != "" && p.Flag != purpose) {
		return "", cli.Usagef("name one purpose: root or token, or log or x509")
	}
	return purpose, nil
}

type keysPrepare struct {
	Purpose   purposeArg    `embed:""`
	Algorithm aip.Algorithm `enum:"ed25519,ecdsa-p256," default:"" placeholder:"NAME" help:"ed25519 or ecdsa-p256."`
	Signer    string        `enum:"software,pkcs11," default:"" placeholder:"NAME" help:"software or pkcs11."`
}

func (p *keysPrepare) Run(ctx context.Context, a *app) error {
	purpose, err := p.Purpose.get()
	if err != nil {
		return err
	}
	c, err := a.connect()
	if err != nil {
		return err
	}
	change, err := c.PrepareKey(ctx, api.PrepareKey{Purpose: purpose, Algorithm: p.Algorithm, Signer: p.Signer})
	if err != nil {
		return err
	}
	return a.keysChanged(change, "The spare %s key is now %s.\n\"registryctl keys rotate %[1]s\" activates it, from %[3]s.",
		purpose, change.Kid, dated(cmp.Or(change.EligibleAt, change.CreatedAt).Add(time.Second-1).Truncate(time.Second)))
}

type keysRotate struct {
	Purpose purposeArg `embed:""`
	Force   bool       `help:"Do not wait until every cache has the spare. For the log: go on even if its key is lost."`
}

func (r *keysRotate) Run(ctx context.Context, a *app) error {
	purpose, err := r.Purpose.get()
	if err != nil {
		return err
	}
	c, err := a.connect()
	if err != nil {
		return err
	}
	if r.Force {
		question := "This activates the spare %s key at %s even if caches lack it.\nThose verifiers refuse what it signs until they fetch the key set again."
		if purpose == aip.PurposeLog {
			question = "This replaces the %s key at %s even if it cannot sign the handover.\nAuditors, verifiers and witnesses then refuse the log until they are given the new key."
		}
		if err := a.confirm(ctx, question, purpose, c.url); err != nil {
			return err
		}
	}
	change, err := c.RotateKey(ctx, api.RotateKey{Purpose: purpose, Force: r.Force})
	if err != nil {
		return err
	}
	for _, key := range change.Keys {
		if change.Signer == api.SignerPKCS11 && key.Signer == api.SignerSoftware && key.Status == aip.StatusDeprecated && !key.Retiring && !a.JSON {
			defer note("\nA software key is still trusted. \"registryctl keys retire %s --force\" ends it now.", key.Kid)
		}
	}
	return a.keysChanged(change, "The active %s key is now %s.", purpose, change.Kid)
}

// confirmKey looks a key up, so that the question says what is at stake, and then asks it.
func (a *app) confirmKey(ctx context.Context, c *connection, kid, verb string, consequence func(api.Key) string) error {
	if a.Yes {
		return nil
	}
	for key, err := range c.Keys(ctx) {
		if err != nil {
			return err
		} else if key.Kid == kid {
			half := "destroys its private half"
			if key.Adopted {
				half = "leaves its private half on the token"
			}
			return a.confirm(ctx, "This %s the %s %s key %s at %s, and %s.\n%s", verb, key.Status, key.Purpose, kid, c.url, half, consequence(key))
		}
	}
	for key, err := range c.KeysOf(ctx, aip.PurposeLog) {
		if err == nil && key.Kid == kid { // an earlier release refuses the question, and has no such key to end
			return a.confirm(ctx, "This %s the %s log key %s at %s, and destroys its private half.\n%s", verb, key.Status, kid, c.url, logKeyConsequence[verb])
		}
	}
	return fmt.Errorf("no signing key has the kid %.60q: see \"registryctl keys list --all\"", kid)
}

type keysRetire struct {
	Kid   string `arg:"" help:"The key's kid."`
	Force bool   `help:"Do not wait for its grace to pass and for what it signed to expire."`
}

func (r *keysRetire) Run(ctx context.Context, a *app, c *connection) error {
	err := a.confirmKey(ctx, c, r.Kid, "retires", func(key api.Key) string {
		switch {
		case !r.Force:
			return "The registry refuses if anything that it signed is still live."
		case key.Purpose == aip.PurposeToken:
			return "The tokens that it signed stop passing."
		case key.Purpose == aip.PurposeX509:
			return "The certificates that it signed stop passing."
		}
		return fmt.Sprintf("The registry first signs %s again, and those agents must fetch their new copy.", plural(key.LiveAIDs, "live AID"))
	})
	if err != nil {
		return err
	}
	change, err := c.RetireKey(ctx, r.Kid, api.RetireKey{Force: r.Force})
	if err != nil {
		return err
	}
	if change.Retiring {
		return a.keysChanged(change, "%s retires once its AIDs have moved.", change.Kid)
	}
	return a.keysChanged(change, "Retired %s.", change.Kid)
}

type keysRevoke struct {
	Kid    string `arg:"" help:"The key's kid."`
	Reason string `required:"" placeholder:"TEXT" help:"Why. Anyone can read it on the revocation list."`
	Fresh  bool   `help:"Distrust the spare as well, as when the host or the master key was exposed."`
}

func (r *keysRevoke) Run(ctx context.Context, a *app, c *connection) error {
	err := a.confirmKey(ctx, c, r.Kid, "revokes", func(key api.Key) string {
		text := "Everything that it signed stops passing at once."
		if key.LiveAIDs > 0 {
			text += fmt.Sprintf(" The registry signs %s again, and those agents must fetch their new copy.", plural(key.LiveAIDs, "live AID"))
		}
		if r.Fresh {
			text += " The spare is revoked too."
		}
		return text
	})
	if err != nil {
		return err
	}
	change, err := c.RevokeKey(ctx, api.RevokeKey{Kid: r.Kid, Reason: r.Reason, Fresh: r.Fresh})
	if err != nil {
		return err
	}
	return a.keysChanged(change, "Revoked %s.", change.Kid)
}
