package keys_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/registrytest"
)

// A lazyVerifier keeps the JWKS for its full max-age, and refetches only for a key that it holds as pending.
type lazyVerifier struct {
	sync.Mutex
	replicas []*operator
	keys     aip.KeySet
	expires  time.Time
	fetches  int
	copies   [][]byte
	signers  map[string]bool
}

var maxAge = regexp.MustCompile(`max-age=(\d+)`)

func (v *lazyVerifier) check(document []byte) error {
	aid, err := aip.ParseAID(document)
	if err != nil {
		return err
	}
	if asked := time.Now(); asked.After(v.expires) || v.keys[aid.RegistryKeyID].Status == aip.StatusPending {
		v.fetches++
		header, body, err := get(v.replicas[v.fetches%len(v.replicas)].url + "/.well-known/jwks.json")
		if err != nil {
			return err
		}
		age, err := time.ParseDuration(maxAge.FindStringSubmatch(header.Get("Cache-Control"))[1] + "s")
		if err != nil {
			return err
		}
		v.expires = asked.Add(age)
		if v.keys, err = aip.ParseKeySet(body); err != nil {
			return err
		}
	}
	v.signers[aid.RegistryKeyID] = true
	return errOf(aip.Trust{Keys: v.keys}.VerifyAID(document, time.Now()))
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
	a := start(t, withToken(t, token, ""), func(o *registrytest.Options) { o.Registry.JWKSMaxAge, o.Registry.KeyGrace = time.Second, 0 })
	replicas := []*operator{a, a.sibling(withToken(t, token, ""))}
	v := &lazyVerifier{replicas: replicas, signers: map[string]bool{}}
	running, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	var lull atomic.Bool // while the next rotation is far off, the clients leave the processors to other tests
	for i, o := range replicas {
		clients.Go(func() {
			for n := 0; running.Err() == nil; n++ {
				if lull.Load() {
					time.Sleep(20 * time.Millisecond)
				}
				aid, _, err := o.tryRegister(t.Context(), fmt.Sprint("agent-", i, "-", n))
				if err == nil {
					err = v.receive(aid)
				}
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	awaitUse := func(kid string) {
		becomes(t, "an AID by the active key", func() bool { return v.hasSeen(kid) || t.Failed() }, true)
	}
	moves := map[int]api.PrepareKey{3: {Purpose: root, Signer: api.SignerPKCS11}, 7: {Purpose: root, Algorithm: aip.P256}}
	for i := range 10 {
		o := replicas[i%2]
		if move, ok := moves[i]; ok {
			o.prepare(move)
		}
		awaitUse(o.active(root).Kid)
		eligible := o.spare(root).EligibleAt
		lull.Store(true)
		time.Sleep(time.Until(eligible) - 100*time.Millisecond)
		lull.Store(false)
		time.Sleep(time.Until(eligible))
		must(t, errOf(o.RotateKey(t.Context(), api.RotateKey{Purpose: root})))
	}
	last := a.active(root)
	awaitUse(last.Kid)
	stop()
	clients.Wait()
	for _, document := range v.copies {
		must(t, v.check(document))
	}
	equal(t, "roots that signed", len(v.signers), 11)
	equal(t, "the last root", last.Signer+" "+string(last.Algorithm), "pkcs11 ecdsa-p256")
	t.Logf("%d AIDs, %d fetches of the JWKS", len(v.copies), v.fetches)
}

// A replica whose poll is late must not show as pending a key that another already signs with.
func TestJWKSWaitsForALatePoll(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	now := time.Now()
	o := start(t, func(o *registrytest.Options) {
		o.Registry.Now = func() time.Time { mu.Lock(); defer mu.Unlock(); return now }
	})
	spare := o.spare(aip.PurposeToken)
	o.sql(`UPDATE signing_keys SET status = 'deprecated', deprecated_at = now(), needed_until = now() WHERE purpose = 'token' AND status = 'active';
		UPDATE signing_keys SET status = 'active', activated_at = now() WHERE purpose = 'token' AND status = 'pending';` +
		addSpare("token") + `; UPDATE head SET keys_version = keys_version + 1`) // a rotation with no hint
	mu.Lock()
	now = now.Add(time.Second / 2)
	mu.Unlock()
	equal(t, "the new key", o.trust().Keys[spare.Kid].Status, aip.StatusActive)
}

func TestScheduleRunsOnceAcrossReplicas(t *testing.T) {
	t.Parallel()
	a := start(t)
	a.sibling()
	first, spare := a.active(aip.PurposeToken), a.spare(aip.PurposeToken)
	equal(t, "the announced rotation", first.NextAt, first.ActivatedAt.Add(7*day))
	a.replica.Advance(7 * day)
	a.awaitStatus(spare.Kid, aip.StatusActive)
	equal(t, "the old key", a.key(first.Kid).Status, aip.StatusDeprecated)
	a.replica.Advance(7 * day)
	a.awaitStatus(first.Kid, aip.StatusRetired)
	a.awaitStatus(spare.Kid, aip.StatusDeprecated)
	equal(t, "the retired key is published", a.publishes(first.Kid), false)
	equal(t, "its private half", a.count(`signing_keys WHERE kid = $1 AND sealed IS NOT NULL`, first.Kid), 0)
	equal(t, "rotations", a.count(`journal WHERE type = 'key.deprecated'`), 2)
	equal(t, "retirements", a.count(`journal WHERE type = 'key.retired'`), 1)
}

func TestDeprecatedKeyWaitsForWhatItSigned(t *testing.T) {
	t.Parallel()
	o := start(t, func(o *registrytest.Options) { o.Registry.AIDTTL, o.Registry.KeyGrace = 3*day, time.Minute })
	old, oldToken := o.active(root), o.active(aip.PurposeToken)
	kept, _ := o.register("agent")
	expires := o.lookUp("agent").ExpiresAt
	o.rotate(root)
	o.rotate(aip.PurposeToken)
	must(t, errOf(o.RenewAgent(o.ctx, "agent"))) // now only the agent's old copy needs the key
	equal(t, "live AIDs", o.key(old.Kid).LiveAIDs, 0)
	equal(t, "the root's retirement", o.key(old.Kid).NextAt, expires)
	oldToken = o.key(oldToken.Kid)
	equal(t, "the token key's retirement", oldToken.NextAt, oldToken.DeprecatedAt.Add(5*time.Minute))

	o.replica.Advance(3*day - time.Hour)
	o.awaitStatus(oldToken.Kid, aip.StatusRetired) // so the schedule has run
	must(t, errOf(o.trust().VerifyAID(kept, o.replica.Now())))
	retryAt := refused(t, errOf(o.RetireKey(o.ctx, old.Kid, api.RetireKey{})), 409, "key_still_needed", expires.Format(time.RFC3339), "force")
	equal(t, "retry_at", retryAt, expires)
	o.replica.Advance(time.Hour)
	o.awaitStatus(old.Kid, aip.StatusRetired)
}

func TestRefusalsSayWhenOrHow(t *testing.T) {
	t.Parallel()
	o := start(t)
	rotate := func() error { return errOf(o.RotateKey(o.ctx, api.RotateKey{Purpose: root})) }
	retire := func(kid string) error { return errOf(o.RetireKey(o.ctx, kid, api.RetireKey{Force: true})) }
	first := o.active(root)
	must(t, rotate()) // the first spare is eligible at once
	retryAt := refused(t, rotate(), 409, "spare_not_ready", "force")
	contains(t, rotate().Error(), retryAt.Format(time.RFC3339))
	if wait := retryAt.Sub(o.spare(root).CreatedAt); wait < 5*time.Minute || wait > 5*time.Minute+2*time.Second {
		t.Errorf("the spare waits %v", wait)
	}
	o.replica.Advance(retryAt.Sub(o.replica.Now()))
	must(t, rotate())

	refused(t, retire(o.active(root).Kid), 409, "key_in_use", "rotate first")
	refused(t, retire(o.spare(root).Kid), 409, "key_in_use", "prepare")
	refused(t, retire("nothing"), 404, "key_not_found", "keys list")
	o.revoke(first.Kid)
	refused(t, retire(first.Kid), 409, "key_revoked", "final")
	refused(t, o.tryRotate(aip.PurposeLog), 400, "invalid_request", "root or token")
	refused(t, o.tryRevoke(o.column(`SELECT kid FROM signing_keys WHERE purpose = 'log'`)[0], false), 404, "key_not_found")
	refused(t, errOf(o.PrepareKey(o.ctx, api.PrepareKey{Purpose: root, Algorithm: "ecdsa-p384"})), 400, "invalid_request", "ecdsa-p256")
	refused(t, errOf(o.PrepareKey(o.ctx, api.PrepareKey{Purpose: root, Signer: api.SignerPKCS11})), 409, "signer_not_configured", "--pkcs11-module")
}

func TestMovesLast(t *testing.T) {
	t.Parallel()
	flag := func(a aip.Algorithm) option { return func(o *registrytest.Options) { o.Registry.RootAlgorithm = a } }
	o := start(t, withToken(t, hsmtest.Token(t), api.SignerSoftware), flag(aip.Ed25519))
	spareIs := func(want string) {
		t.Helper()
		spare := o.spare(root)
		equal(t, "the spare", spare.Signer+" "+string(spare.Algorithm), want)
	}
	o.prepare(api.PrepareKey{Purpose: root, Signer: api.SignerPKCS11})
	o.prepare(api.PrepareKey{Purpose: root, Algorithm: aip.P256})
	spareIs("pkcs11 ecdsa-p256")
	for range 2 {
		o.rotate(root)
		spareIs("pkcs11 ecdsa-p256")
	}
	must(t, o.tryRevoke(o.active(root).Kid, true))
	spareIs("pkcs11 ecdsa-p256")

	// A flag that changes is a later decision.
	o = o.sibling(flag(""))
	o.rotate(root)
	spareIs("pkcs11 ecdsa-p256")
	o = o.sibling(flag(aip.Ed25519))
	o.rotate(root)
	spareIs("pkcs11 ed25519")
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	o := start(t)
	old := o.active(root)
	o.register("agent")
	o.replica.Advance(day)
	value := func(name string) time.Duration {
		t.Helper()
		found := regexp.MustCompile(`agentroot_` + name + `\{kid="` + old.Kid + `",purpose="root",status="active"\} (\S+)`).FindStringSubmatch(o.metrics())
		equal(t, name+" is there", found != nil, true)
		seconds, err := strconv.ParseFloat(found[1], 64)
		must(t, err)
		return (time.Duration(seconds) * time.Second).Round(time.Hour)
	}
	equal(t, "age", value("key_age_seconds"), day)
	equal(t, "time left", value("key_next_transition_seconds"), 364*day)
	contains(t, o.metrics(), `agentroot_signer_duration_seconds_count{signer="software"}`, `agentroot_signer_errors_total{signer="software"} 0`, "agentroot_signer_up 1")
	release := o.holdResigning()
	o.revoke(old.Kid)
	o.awaitMetric("aids_to_sign 1")
	release()
	o.awaitMetric("aids_to_sign 0")
}
