package model

import (
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

// The steps in which time passes, or seems to.

func (w *world) wait() {
	d := choose(w, "span", 10*time.Second, time.Minute, 4*time.Minute, 11*time.Minute, 61*time.Minute, 8*day, 366*day)
	if w.elapsed.Load() > int64(50*365*day) {
		w.Skip("a Duration holds only so many years")
	}
	w.Logf("%v passes", d)
	w.pass(d)
}

func (w *world) waitAnHour() {
	w.Log("an hour passes")
	w.pass(time.Hour)
}

func (w *world) restart() {
	aidLife := choose(w, "aid-ttl", 2*time.Minute, 2*time.Hour, 365*day)
	tokenLife := choose(w, "token-ttl", 5*time.Second, 5*time.Minute, 2*time.Hour)
	w.Logf("restart with --aid-ttl %v --token-ttl %v", aidLife, tokenLife)
	w.stop()
	w.config.AIDTTL = aidLife
	w.config.TokenTTL = tokenLife
	if w.backup != nil {
		w.backup.aidLife = max(w.backup.aidLife, aidLife)
		w.backup.tokenLife = max(w.backup.tokenLife, tokenLife)
	}
	w.start()
}

func (w *world) jump() {
	size := choose(w, "jump", 365*day, 2*time.Hour, 9*day, 4*time.Minute)
	kind := choose(w, "kind", "seen", "seen, backwards", "unseen", "across two restarts", "before a start")
	w.Logf("the clock jumps by %v: %s", size, kind)
	switch kind {
	case "seen":
		w.seenJump(size)
	case "seen, backwards":
		w.seenJump(-size)
	case "unseen": // as on a system whose monotonic clock moves too
		w.whileAhead(func() { w.shiftBoth(size) }, func() { w.shiftBoth(0) })
	case "across two restarts":
		w.whileAhead(func() { w.restartAt(size) }, func() { w.restartAt(0) })
	default:
		last, err := w.registry.Events(w.Context(), api.EventFilter{}, api.Page{Limit: 1})
		w.ok(err)
		w.whileAhead(func() { w.restartAt(size) }, func() {
			w.wallOff.Store(0)
			w.mustDoubt()
			w.elapsed.Add(int64(time.Minute)) // after which it believes the correction
			if last.Events[0].Time.Sub(w.trueTime()) > day {
				w.restartAt(0) // an earlier jump dated that event, so the registry needs a person's word
			}
		})
	}
	w.Log("the clock is back")
}

// shiftBoth stops the replica's readings from seeing one clock moved without the other.
func (w *world) shiftBoth(by time.Duration) {
	w.shifting.Lock()
	defer w.shifting.Unlock()
	w.wallOff.Store(int64(by))
	w.uptimeOff.Store(int64(by))
}

func (w *world) restartAt(offset time.Duration) {
	w.stop()
	w.wallOff.Store(int64(offset))
	w.start()
}

// seenJump changes nothing in the model: the registry must do nothing on the word of such a clock.
func (w *world) seenJump(by time.Duration) {
	w.wallOff.Store(int64(by))
	w.mustDoubt()
	w.elapsed.Add(int64(2 * tick))
	w.mustDoubt()
	w.wallOff.Store(0)
}

func (w *world) mustDoubt() {
	_, _, registered := w.registry.Register(w.Context(), w.admin, api.Registration{AgentID: "in-the-jump", PublicKey: w.newHolder("").pem()})
	_, listed := w.registry.RevocationList(w.Context(), registry.FullList)
	for _, err := range []error{registered, listed, w.registry.RunChores(w.Context())} {
		if outcome(err) != "clock_jumped" {
			w.Fatalf("with a clock that has jumped, the registry answers: %v", err)
		}
	}
}

// whileAhead takes a step on a wrong time that the registry cannot tell from a right one.
func (w *world) whileAhead(leave, comeBack func()) {
	leave()
	w.pass(0)
	w.maybe(choose(w, "step meanwhile", append([]step{{"nothing", func(*world) {}}}, changes...)...))
	w.pass(tick)
	// A signing key that retired meanwhile is destroyed, and what it signed is lost with it.
	for _, key := range w.signingKeys() {
		if key.Status == aip.StatusRetired {
			w.m.ended[key.Kid] = true
		}
	}
	comeBack()
}

// maybe runs a step as part of another, which must go on even if this one has nothing to act on.
func (w *world) maybe(s step) {
	w.nested = true
	defer func() {
		w.nested = false
		if cause := recover(); cause != nil && cause != errNothing { //nolint:errorlint // it is never wrapped
			panic(cause)
		}
	}()
	s.run(w)
}
