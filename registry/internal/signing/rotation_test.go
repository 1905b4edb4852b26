package signing_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/hsmtest"
)

// A lazyVerifier keeps the JWKS for its full max-age, and refetches only for a key that it holds as pending.
type lazyVerifier struct {
	sync.Mutex
	replicas []*coretest.Replica
	keys     aip.KeySet
	expires  time.Time
	fetches  int
	copies   [][]byte
	signers  map[string]bool
}

func (v *lazyVerifier) check(document []byte) error {
	aid, err := aip.ParseAID(document)
	if err != nil {
		return err
	}
	r := v.replicas[v.fetches%len(v.replicas)]
	now := r.Now()
	if now.After(v.expires) || v.keys[aid.RegistryKeyID].Status == aip.StatusPending {
		v.fetches++
		jwks, err := r.JWKS("")
		if err != nil {
			return err
		}
		v.expires = now.Add(r.Options.JWKSMaxAge)
		v.keys, err = aip.ParseKeySet(jwks.Body)
		if err != nil {
			return err
		}
	}
	v.signers[aid.RegistryKeyID] = true
	return coretest.Err(aip.Trust{Keys: v.keys}.VerifyAID(document, now))
}

// receive checks a new AID, and an old copy.
func (v *lazyVerifier) receive(document []byte) error {
	v.Lock()
	defer v.Unlock()
	v.copies = append(v.copies, document)
	if err := v.check(document); err != nil {
		return err
	}
	return v.check(v.copies[rand.IntN(len(v.copies))])
}

func (v *lazyVerifier) hasSeen(kid string) bool {
	v.Lock()
	defer v.Unlock()
	return v.signers[kid]
}

func TestTenRotationsFailNoRequestAndNoVerification(t *testing.T) {
	t.Parallel()
	token := hsmtest.Token(t)
	a := coretest.New(t, coretest.WithToken(t, token, ""), func(o *coretest.Options) { o.KeyGrace = 0 })
	replicas := []*coretest.Replica{a, a.Sibling(coretest.WithToken(t, token, ""))}
	v := &lazyVerifier{replicas: replicas, signers: map[string]bool{}}
	running, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for i, r := range replicas {
		clients.Go(func() {
			for n := 0; running.Err() == nil; n++ {
				agent, _, err := r.Register(t.Context(), r.Admin, coretest.NewHolder(fmt.Sprint("agent-", i, "-", n)).Registration())
				if err == nil {
					err = v.receive(agent.AID)
				}
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	awaitUse := func(kid string) {
		a.Until("an AID by the active key", func() bool { return v.hasSeen(kid) || t.Failed() })
	}
	moves := map[int]api.PrepareKey{3: {Purpose: root, Signer: api.SignerPKCS11}, 7: {Purpose: root, Algorithm: aip.P256}}
	for i := range 10 {
		r, other := replicas[i%2], replicas[1-i%2]
		awaitUse(r.Active(root).Kid)
		if move, ok := moves[i]; ok { // after the verifier's fetch, so that its copy lacks this spare
			r.OK(r.PrepareSpare(move))
		}
		// Both replicas hear of the spare before the clock leaps, and poll after it, as they would while it waited.
		eligible := other.Spare(root).EligibleAt
		r.Pass(max(0, eligible.Sub(r.Now())))
		other.Pass(0)
		r.OK(rotate(r))
	}
	last := a.Active(root)
	awaitUse(last.Kid)
	stop()
	clients.Wait()
	for _, document := range v.copies {
		a.OK(v.check(document))
	}
	a.Is("roots that signed", len(v.signers), 11)
	a.Is("the last root", last.Signer+" "+string(last.Algorithm), "pkcs11 ecdsa-p256")
	t.Logf("%d AIDs, %d fetches of the JWKS", len(v.copies), v.fetches)
}

// A replica whose poll is late must not show as pending a key that another already signs with.
func TestJWKSWaitsForALatePoll(t *testing.T) {
	t.Parallel()
	var now atomic.Pointer[time.Time]
	now.Store(new(time.Now()))
	r := coretest.New(t, func(o *coretest.Options) { o.Now = func() time.Time { return *now.Load() } })
	spare := r.Spare(aip.PurposeToken)
	r.SQL(`UPDATE signing_keys SET status = 'deprecated', deprecated_at = now(), needed_until = now() WHERE purpose = 'token' AND status = 'active';
		UPDATE signing_keys SET status = 'active', activated_at = now() WHERE purpose = 'token' AND status = 'pending';` +
		insertKey("token", "pending") + `; UPDATE head SET keys_version = keys_version + 1`) // a rotation with no hint
	now.Store(new(now.Load().Add(time.Second / 2)))
	r.Is("the new key", r.Trust().Keys[spare.Kid].Status, aip.StatusActive)
}
