package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/agentroot/agentroot/internal/terminal"
	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

type keysCmd struct {
	List    keysList    `cmd:"" help:"Show the signing keys, and what happens to each next." example:"registryctl keys list\nregistryctl keys list log"`
	Prepare keysPrepare `cmd:"" help:"Replace a spare key, to change algorithm or move into an HSM." example:"registryctl keys prepare root --signer pkcs11\nregistryctl keys prepare token --algorithm ed25519"`
	Rotate  keysRotate  `cmd:"" help:"Start signing with the spare key." example:"registryctl keys rotate root\nregistryctl keys rotate log"`
	Retire  keysRetire  `cmd:"" help:"Take a deprecated key out of the key set." example:"registryctl keys retire KID --force"`
	Revoke  keysRevoke  `cmd:"" help:"Distrust a compromised key at once, and replace it." example:"registryctl keys revoke KID --reason key_compromise --fresh"`
	Watch   keysWatch   `cmd:"" help:"Follow AIDs as they move to the active key." example:"registryctl keys watch"`
}

type keysList struct {
	Purpose aip.Purpose `arg:"" optional:"" enum:"root,token,x509,log," default:"" help:"root, token, x509 or log. Default: all but log."`
	All     bool        `help:"Include the keys that were retired or revoked over a week ago."`
	Key     string      `placeholder:"FILE" help:"Show only the key whose public half is in this file, and fail if there is none."`
}

func (l *keysList) Run(ctx context.Context, a *app, c *connection) error {
	listed := c.Keys(ctx)
	if l.Purpose != "" {
		listed = c.KeysOf(ctx, l.Purpose)
	}
	keys, err := collect(listed, 0)
	if err != nil {
		return err
	}
	if l.Key != "" {
		if keys, err = a.onlyKeyIn(ctx, l.Key, keys); err != nil {
			return err
		}
	}
	return a.listKeys(keys, l.All || a.JSON || l.Key != "")
}

func (a *app) onlyKeyIn(ctx context.Context, file string, keys []api.Key) ([]api.Key, error) {
	public, _, err := a.eitherKey(ctx, file)
	if err != nil {
		return nil, err
	}
	if keys = slices.DeleteFunc(keys, func(k api.Key) bool { return k.Kid != public.Thumbprint() }); len(keys) == 0 {
		return nil, fmt.Errorf("the key in %s, whose kid would be %s, was never one of this registry's", file, public.Thumbprint())
	}
	return keys, nil
}

func (a *app) listKeys(keys []api.Key, all bool) error {
	now := time.Now()
	shown := slices.DeleteFunc(slices.Clone(keys), func(k api.Key) bool {
		ended := k.Status == aip.StatusRetired || k.Status == aip.StatusRevoked
		return !all && ended && k.LiveAIDs == 0 && now.Sub(statusSince(k)) > 7*24*time.Hour
	})
	if hidden := len(keys) - len(shown); hidden > 0 {
		defer note("\"registryctl keys list --all\" also shows %s.", plural(hidden, "older key"))
	}
	if !a.JSON {
		defer noteLogKeys(shown)
	}
	slices.SortStableFunc(shown, func(a, b api.Key) int { return cmp.Compare(a.Purpose, b.Purpose) })
	return list(a, "keys", shown, "KID,PURPOSE,STATUS,SINCE,ALGORITHM,SIGNER,AIDS,NEXT", func(k api.Key) []string {
		signer := k.Signer
		if k.Adopted {
			signer += ",adopted"
		}
		aids := ""
		if k.Purpose == aip.PurposeRoot {
			aids = strconv.FormatInt(k.LiveAIDs, 10)
		}
		return []string{k.Kid, string(k.Purpose), string(k.Status), statusSince(k).UTC().Format(time.DateOnly), string(k.Algorithm), signer, aids, outlook(k, now)}
	})
}

func statusSince(k api.Key) time.Time {
	return slices.MaxFunc([]time.Time{k.CreatedAt, k.ActivatedAt, k.DeprecatedAt, k.RetiredAt, k.RevokedAt}, time.Time.Compare)
}

func outlook(k api.Key, now time.Time) string {
	switch {
	case k.AIDsToSign > 0:
		return plural(k.AIDsToSign, "AID") + " to sign again"
	case k.DamagedAIDs > 0:
		return plural(k.DamagedAIDs, "AID") + " left unsigned"
	case k.Retiring:
		return "retiring"
	case k.DueAt.After(now):
		return "due for rotation by hand " + relative(k.DueAt, now)
	case !k.DueAt.IsZero():
		return "DUE: rotate it by hand"
	case k.ForEmergencies:
		return "only for emergencies"
	case k.Status == aip.StatusPending && k.EligibleAt.After(now):
		return "ready to rotate " + relative(k.EligibleAt, now)
	case k.NextStatus != "" && k.NextAt.After(now):
		return string(k.NextStatus) + " " + relative(k.NextAt, now)
	case k.NextStatus != "":
		return string(k.NextStatus) + " shortly"
	}
	return ""
}

type keysWatch struct{}

func (*keysWatch) Run(ctx context.Context, a *app, c *connection) error {
	keys, err := awaitSigning(ctx, c)
	if err != nil {
		return err
	}
	var damaged int64
	for _, k := range keys {
		damaged += k.DamagedAIDs
	}
	if damaged > 0 {
		return fmt.Errorf("%s stayed unsigned. \"registryctl audit --type agent.damaged\" names those that failed the signature check, "+
			"as after an edit of the database, and \"--type agent.unsignable\" those that are too long for the HSM", plural(damaged, "stored AID"))
	}
	return a.result(api.KeyList{Keys: keys}, "No AID is waiting to be signed again.")
}

// awaitSigning returns the keys once no AID waits to move.
func awaitSigning(ctx context.Context, c *connection) ([]api.Key, error) {
	var progress *terminal.Progress
	var before int64
	for {
		keys, err := collect(c.Keys(ctx), 0)
		if err != nil {
			return nil, err
		}
		var left int64
		for _, k := range keys {
			left += k.AIDsToSign
		}
		if left == 0 && !slices.ContainsFunc(keys, func(k api.Key) bool { return k.Retiring && k.DamagedAIDs == 0 }) {
			return keys, nil
		}
		if progress == nil {
			progress, before = new(terminal.NewProgress("Signing again", left)), left
			defer progress.Close()
		}
		progress.Add(before - left)
		before = left
		if !timing.Pause(ctx, 500*time.Millisecond) {
			return nil, ctx.Err()
		}
	}
}
