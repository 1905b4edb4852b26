package translog

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
)

const (
	origin   = "registry.example.com/log/a"
	document = `{"agent_id":"bot","metadata":{"n":1},"registry_key_id":"k"}`
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newKey(seed byte) (Key, note.Signer) {
	private, public, _ := note.GenerateKey(rand.NewChaCha8([32]byte{seed}), origin)
	return must(ParseKey(public + "\n")), must(note.NewSigner(private))
}

func sign(text string, signers ...note.Signer) string {
	return string(must(note.Sign(&note.Note{Text: text}, signers...)))
}

func TestCheckpoints(t *testing.T) {
	key, signer := newKey(1)
	_, other := newKey(2)
	root := tlog.RecordHash(nil)
	text := fmt.Sprintf("%s\n12\n%s\n", origin, root)
	for _, good := range []string{sign(text, signer), sign(text, other, signer), sign(text+"an extension\n", signer)} {
		if tree, err := key.VerifyCheckpoint(good); err != nil || tree != (tlog.Tree{N: 12, Hash: root}) {
			t.Errorf("%q gives %v, %v", good, tree, err)
		}
	}
	bad := []string{"", text, sign(text, other), strings.Replace(sign(text, signer), "\n12\n", "\n13\n", 1), sign(text+"\nmore\n", signer), sign(origin+"\n12\n", signer)}
	for _, edit := range [][2]string{{origin, origin + "b"}, {"\n12", "\n012"}, {"\n12", "\n+12"}, {"\n12", "\n-1"}, {"\n12", "\n9223372036854775807"}, {"=\n", "\n"}, {root.String(), "AAAA"}} {
		bad = append(bad, sign(strings.Replace(text, edit[0], edit[1], 1), signer))
	}
	for _, checkpoint := range bad {
		if _, err := key.VerifyCheckpoint(checkpoint); !errors.Is(err, CheckpointInvalid) {
			t.Errorf("%q gives %v", checkpoint, err)
		}
	}
	if _, err := (Key{}).VerifyCheckpoint(sign(text, signer)); !errors.Is(err, CheckpointInvalid) {
		t.Errorf("the zero key gives %v", err)
	}
}

func TestInclusion(t *testing.T) {
	key, signer := newKey(1)
	_, hash, _ := Identify([]byte(document))
	// prove makes a true proof of the second of two entries.
	prove := func(seq int64, subject, aidHash string) api.InclusionProof {
		leaf, first := must(api.Event{Seq: seq, Subject: subject, AIDHash: aidHash}.Leaf()), tlog.RecordHash(nil)
		return api.InclusionProof{Index: 1, Leaf: leaf, Hashes: [][]byte{first[:]},
			Checkpoint: sign(fmt.Sprintf("%s\n2\n%s\n", origin, tlog.NodeHash(first, tlog.RecordHash(leaf))), signer)}
	}
	respelled := "\ufeff{\r\n \"registry_key_id\": \"k\", \"agent_id\": \"\\u0062ot\", \"metadata\": {\"n\": 1.0}}"
	for _, spelling := range []string{document, respelled} {
		if in, err := key.VerifyInclusion([]byte(spelling), prove(1, "bot", hash)); err != nil || in.Leaf.Seq != 1 || in.Tree.N != 2 {
			t.Errorf("%q gives %v, %v", spelling, in, err)
		}
	}
	proofs := map[string]api.InclusionProof{"another agent's leaf": prove(1, "Bot", hash), "another AID's leaf": prove(1, "bot", strings.Repeat("0", 64)),
		"a leaf with no AID": prove(1, "bot", ""), "a misnumbered leaf": prove(0, "bot", hash)}
	for name, edit := range map[string]func(*api.InclusionProof){
		"another index":    func(p *api.InclusionProof) { p.Index = 0 },
		"a negative index": func(p *api.InclusionProof) { p.Index = -1 },
		"an edited leaf":   func(p *api.InclusionProof) { p.Leaf = bytes.Replace(p.Leaf, []byte("0001"), []byte("2030"), 1) },
		"no hashes":        func(p *api.InclusionProof) { p.Hashes = nil },
		"a short hash":     func(p *api.InclusionProof) { p.Hashes[0] = p.Hashes[0][1:] },
		"a long hash":      func(p *api.InclusionProof) { p.Hashes[0] = append(p.Hashes[0], 0) },
	} {
		proof := prove(1, "bot", hash)
		edit(&proof)
		proofs[name] = proof
	}
	for name, proof := range proofs {
		if _, err := key.VerifyInclusion([]byte(document), proof); !errors.Is(err, ProofInvalid) {
			t.Errorf("%s gives %v", name, err)
		}
	}
	for _, edit := range [][2]string{{":1}", ":1.00000000000000000001}"}, {`"bot"`, `".."`}, {`"k"`, `"k","agent_id":"bot"`}, {document, "[]"}} {
		if _, err := key.VerifyInclusion([]byte(strings.Replace(document, edit[0], edit[1], 1)), prove(1, "bot", hash)); !errors.Is(err, aip.SignatureInvalid) {
			t.Errorf("with %s: %v", edit[1], err)
		}
	}
}

func FuzzCheckpoint(f *testing.F) {
	key, signer := newKey(1)
	for _, size := range []string{"0", "7", "07", ""} {
		f.Add(fmt.Sprintf("%s\n%s\n%s\n", origin, size, tlog.RecordHash(nil)))
	}
	f.Fuzz(func(t *testing.T, text string) {
		signed, _ := note.Sign(&note.Note{Text: text}, signer)
		if tree, err := key.VerifyCheckpoint(string(signed)); err == nil && !strings.HasPrefix(text, fmt.Sprintf("%s\n%d\n%s\n", origin, tree.N, tree.Hash)) {
			t.Fatalf("%q is a second spelling of %v", text, tree)
		}
	})
}

func FuzzParseKey(f *testing.F) {
	key, _ := newKey(1)
	for _, seed := range []string{"", key.String(), " " + key.String() + "\r\n", "x" + key.String()} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if key, err := ParseKey(text); err == nil && must(note.NewVerifier(key.String())).Name() != key.Origin() {
			t.Fatalf("%q has the origin %q", text, key.Origin())
		}
	})
}
