package api_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
)

// Every log in use depends on these bytes. If this test fails, the code is wrong, and never the test.
func TestLeafFormatIsFinal(t *testing.T) {
	const details = `{"actor":"cred_1","address":"192.0.2.1","reason":"<a&b> \"é\" \\ /\n\u001b` + "\x7f\u2028😀" + `","salt":"00ff"}`
	event := api.Event{Seq: 7, Time: time.Date(2030, 1, 2, 5, 4, 5, 120_000_000, time.FixedZone("", 2*3600)), Type: "agent.registered", Subject: "Bot:1", AIDHash: "ab12",
		Details: api.Details{Actor: "cred_1", Address: "192.0.2.1", Reason: "<a&b> \"é\" \\ /\n\x1b\x7f\u2028😀", Salt: "00ff"}}
	bare := api.Event{Time: time.Unix(0, 0), Type: "registry.created", Subject: "registry.example.com"}
	for want, event := range map[string]api.Event{
		fmt.Sprintf(`{"aid_sha256":"ab12","details_sha256":"%x","seq":7,"subject":"Bot:1","time":"2030-01-02T03:04:05.120000Z","type":"agent.registered"}`, sha256.Sum256([]byte(details))):             event,
		`{"details_sha256":"d45887c2cbaf7fd9eec4a5bc78c9abc5b5ae85a100617f8822a77788cd91e00d","seq":0,"subject":"registry.example.com","time":"1970-01-01T00:00:00.000000Z","type":"registry.created"}`: bare,
	} {
		if leaf, err := event.Leaf(); err != nil || string(leaf) != want {
			t.Errorf("got %s (%v)\nwant %s", leaf, err, want)
		}
	}
}

func FuzzLeafIsRFC8785(f *testing.F) {
	for _, seed := range []string{"", "bot", "<&>\u2028\u2029\x7f", "\"\\/\b\f\n\r\t\x01", "é😀\ufeff", "\xff"} {
		f.Add(seed, uint32(1<<32-1))
	}
	f.Fuzz(func(t *testing.T, text string, seq uint32) {
		event := api.Event{Seq: int64(seq), Type: text, Subject: text, AIDHash: text, Details: api.Details{Actor: text, Address: text, Reason: text, Salt: text}}
		leaf, err := event.Leaf()
		details, detailsErr := strictjson.Canonical(event.Details)
		if err != nil && detailsErr != nil { // it is not UTF-8
			return
		}
		canonical, err := strictjson.Canonicalize(leaf)
		if err != nil || !bytes.Equal(leaf, canonical) || !bytes.Contains(leaf, fmt.Appendf(nil, `"details_sha256":"%x"`, sha256.Sum256(details))) {
			t.Fatalf("the leaf %s is not %s, over the details %s: %v", leaf, canonical, details, err)
		}
	})
}
