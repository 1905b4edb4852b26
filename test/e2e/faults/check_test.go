//go:build e2e

package faults

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/harness"
)

// check waits until every replica works again, ends the load, and holds the whole state against the ledger.
func (f *fleet) check() {
	t := f.t
	t.Helper()
	f.progress()
	f.stopLoad()
	// A write that the load abandoned may yet commit, so the state is read until it stands still.
	var agents map[string]api.Agent
	var events []api.Event
	harness.Eventually(t, "a state that every replica shows", func() (err error) {
		agents, events, err = f.read()
		return err
	})
	f.checkJournal(agents, events)
	f.checkLog(events)
	f.checkLists(agents)
	f.checkVerifier(agents)
	t.Logf("checked %d registrations, %d revocations, %d events, %d lists and %d checkpoints",
		len(f.agents), len(f.revocations), len(events), len(f.lists), len(f.checkpoints))
}

func (f *fleet) read() (agents map[string]api.Agent, events []api.Event, err error) {
	ctx, c := f.t.Context(), f.client(0)
	for event, err := range c.Events(ctx, api.EventFilter{Oldest: true}) {
		if err != nil {
			return nil, nil, err
		}
		events = append(events, event)
	}
	agents = map[string]api.Agent{}
	for agent, err := range c.Agents(ctx, api.AgentFilter{}) {
		if err != nil {
			return nil, nil, err
		}
		agents[agent.AgentID] = agent
	}
	for i, r := range f.replicas {
		stats, err := f.client(i).Stats(ctx)
		if err == nil {
			err = f.watch(ctx, r.URL)
		}
		if f.expectOutageOnly(err); err != nil {
			return nil, nil, err
		}
		if stats.Events != int64(len(events)) || stats.ListVersion != f.versions[r.URL] {
			return nil, nil, fmt.Errorf("replica %d has %+v, against %d events and the list %d", i, stats, len(events), f.versions[r.URL])
		}
		if n := stats.Agents; n.Active+n.Suspended+n.Revoked != int64(len(agents)) {
			return nil, nil, fmt.Errorf("replica %d counts %+v, of %d agents", i, n, len(agents))
		}
	}
	for checkpoint := range f.checkpoints {
		if strings.Split(checkpoint, "\n")[1] == strconv.Itoa(len(events)) {
			return agents, events, nil
		}
	}
	return nil, nil, fmt.Errorf("no checkpoint covers the %d events", len(events))
}

// checkJournal: no gap, nothing done twice, every acknowledged AID recorded, and no row without its event.
func (f *fleet) checkJournal(agents map[string]api.Agent, events []api.Event) {
	t := f.t
	registered := map[string]bool{}
	for i, event := range events {
		if event.Seq != int64(i) {
			t.Fatalf("the journal has event %d in place %d", event.Seq, i)
		}
		if event.Type == "agent.registered" {
			if _, ok := agents[event.Subject]; !ok || registered[event.Subject] {
				t.Errorf("event %d registers %s, which has no record or was registered before", i, event.Subject)
			}
			registered[event.Subject] = true
		}
	}
	for _, set := range []map[string]api.Agent{f.agents, agents} {
		for id, a := range set {
			hash := sha256.Sum256(a.AID)
			signed := bytes.Contains(a.AID, []byte("registry_signature"))
			if !registered[id] || agents[id].Thumbprint != a.Thumbprint {
				t.Errorf("the registration of %s is lost", id)
			} else if a.LogIndex >= int64(len(events)) || (signed && events[a.LogIndex].AIDHash != hex.EncodeToString(hash[:])) {
				t.Errorf("event %d does not record the AID of %s", a.LogIndex, id)
			}
		}
	}
}

// checkLog: every checkpoint that was ever served is signed, and is a prefix of the tree over today's journal.
func (f *fleet) checkLog(events []api.Event) {
	t := f.t
	var stored []tlog.Hash
	tree := tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, _ error) {
		for _, i := range indexes {
			hashes = append(hashes, stored[i])
		}
		return hashes, nil
	})
	for _, event := range events {
		stored = append(stored, try(tlog.StoredHashes(event.Seq, try(event.Leaf()).must(t), tree)).must(t)...)
	}
	key := try(note.NewVerifier(strings.TrimSpace(string(try(get(t.Context(), f.replicas[0].URL+"/v1/log/key")).must(t))))).must(t)
	for checkpoint := range f.checkpoints {
		text := try(note.Open([]byte(checkpoint), note.VerifierList(key))).must(t).Text
		size := try(strconv.ParseInt(strings.Split(text, "\n")[1], 10, 64)).must(t)
		if size > int64(len(events)) || text != fmt.Sprintf("%s\n%d\n%s\n", key.Name(), size, try(tlog.TreeHash(size, tree)).must(t)) {
			t.Errorf("the log of %d events has forked from this checkpoint:\n%s", len(events), text)
		}
	}
}

// checkLists: no list lacks what an earlier one had, or what was acknowledged by its version.
func (f *fleet) checkLists(agents map[string]api.Agent) {
	t := f.t
	var last []string
	for _, version := range slices.Sorted(maps.Keys(f.lists)) {
		due := slices.Clone(last)
		for id, since := range f.revocations {
			if since <= version || version == f.versions[f.replicas[0].URL] {
				due = append(due, id)
			}
		}
		last = f.lists[version]
		for _, id := range due {
			if _, listed := slices.BinarySearch(last, id); !listed {
				t.Fatalf("version %d of the list lacks %s", version, id)
			}
		}
	}
	for id, a := range agents {
		if _, listed := slices.BinarySearch(last, id); strings.HasPrefix(id, loadPrefix) && listed != (a.Status == api.AgentRevoked) {
			t.Errorf("%s is %s, and the list disagrees", id, a.Status)
		}
	}
}

// checkVerifier: a verifier that ran through it all tells the revoked from the active.
func (f *fleet) checkVerifier(agents map[string]api.Agent) {
	harness.Eventually(f.t, "the running verifier", func() error {
		if want := f.versions[f.replicas[0].URL]; f.verifier.Version() != want {
			return fmt.Errorf("it holds version %d, not %d", f.verifier.Version(), want)
		}
		for id, a := range agents {
			_, err := f.verifier.VerifyAID(f.t.Context(), a.AID)
			if _, verdict := errors.AsType[*aip.Error](err); (a.Status == api.AgentActive && err != nil) || (a.Status != api.AgentActive && !verdict) {
				return fmt.Errorf("%s is %s, and the verdict is: %w", id, a.Status, err)
			}
		}
		return nil
	})
}
