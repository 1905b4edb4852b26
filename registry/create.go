package registry

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"os"
	"strings"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/store"
)

var errCreatedElsewhere = errors.New("another replica made the registry first")

// create makes the keys and the admin credential in one transaction, if the database is empty and that is allowed.
func (r *Registry) create(ctx context.Context) error {
	if _, err := r.store.Identity(ctx); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	if r.config.FirstStart == nil {
		return ErrNoRegistry
	}
	master, made, err := ensureMasterKey(r.config.MasterKeyFile)
	if err != nil {
		return err
	}
	c := &keyChange{r: r, ctx: ctx, actor: system, software: hsm.NewSoftware(master)}
	defer c.cleanUp()
	err = c.planFirstKeys()
	if err == nil {
		err = c.commitFirst(master)
	}
	if !errors.Is(err, errCreatedElsewhere) {
		return err
	}
	winner, err := r.store.Identity(ctx)
	if err == nil && made && winner.MasterFingerprint != master.Fingerprint() {
		return os.Remove(r.config.MasterKeyFile) // it seals nothing, and would pass for the real one
	}
	return err
}

func (c *keyChange) planFirstKeys() error {
	config := c.r.config
	signer := cmp.Or(config.Signer, api.SignerSoftware)
	for i, algorithm := range []aip.Algorithm{cmp.Or(config.RootAlgorithm, aip.Ed25519), cmp.Or(config.TokenAlgorithm, aip.P256)} {
		for _, status := range []aip.KeyStatus{aip.StatusActive, aip.StatusPending} {
			key, err := c.generate(rotating[i], algorithm, signer)
			if err != nil {
				return err
			}
			c.add(key, 0) // no cache can lack the first spare
			if status == aip.StatusActive {
				c.move(key, status, "")
			}
		}
	}
	return c.addLogKey(signer)
}

func (c *keyChange) commitFirst(master hsm.MasterKey) error {
	r := c.r
	_, err := r.store.Update(c.ctx, r.clock.Now(), func(tx *store.Tx) error {
		if _, err := tx.Identity(); !errors.Is(err, store.ErrNotFound) {
			return cmp.Or(err, errCreatedElsewhere)
		}
		tx.SaveIdentity(store.Identity{Issuer: r.config.Issuer, MasterFingerprint: master.Fingerprint(),
			SessionSecret: []byte(rand.Text()), LogOrigin: newLogOrigin(r.config.Issuer)})
		tx.Head.ListUpdatedAt = tx.Now // it starts at the database's clock
		tx.Append(system.event(eventCreated, r.config.Issuer, ""))
		if err := c.apply(tx); err != nil {
			return err
		}
		return r.config.FirstStart(addCredential(tx, system, api.Grant{Name: "admin", Role: api.RoleAdmin}).Secret)
	})
	return err
}

// addLogKey makes the key that signs checkpoints. It must be Ed25519, which not every token has.
func (c *keyChange) addLogKey(signer string) error {
	key, err := c.generate(aip.PurposeLog, aip.Ed25519, signer)
	if errors.Is(err, hsm.ErrUnsupported) {
		c.r.config.Log.Warn("the token has no EdDSA, so the transparency log's key is a software key")
		key, err = c.generate(aip.PurposeLog, aip.Ed25519, api.SignerSoftware)
	}
	if err != nil {
		return err
	}
	c.add(key, 0)
	c.move(key, aip.StatusActive, "")
	return nil
}

func newLogOrigin(issuer string) string {
	// A note's key name holds no space and no plus sign.
	name := strings.Join(strings.Fields(strings.ReplaceAll(issuer, "+", " ")), "-")
	return name + "/log/" + strings.ToLower(rand.Text()[:12])
}
