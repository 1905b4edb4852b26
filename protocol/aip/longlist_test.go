package aip

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
)

// manyEntries has some in every array, with text that JSON must escape.
func manyEntries(n int) *Revocations {
	var all Revocations
	for i := range n {
		r := Revocation{EntryID: EntryID{List: arrays[i%len(arrays)].name, ID: fmt.Sprint("Id-", i)},
			RevokedAt: noon.Add(time.Duration(i%7) * time.Second), Reason: `"revoked_users":[<é>]` + strings.Repeat("x", 200)}
		if r.List == RevokedDelegations && i%16 < 8 {
			r.UserRef = "u"
		} else if r.List == SupersededAIDs {
			r.BelowRevision = int64(i)
		}
		all.Put(r)
	}
	return &all
}

func signedTo(l List, entries *Revocations) []byte {
	var out bytes.Buffer
	if err := l.SignTo(&out, entries.Snapshot(), rootKey.Signer); err != nil {
		panic(err)
	}
	return out.Bytes()
}

func readAndVerify(document []byte) (*List, *Revocations, error) {
	unchecked, err := ReadList(bytes.NewReader(document))
	if err != nil {
		return nil, nil, err
	}
	return unchecked.Verify(trusting(), noon)
}

// Released verifiers read the list with VerifyList, so the two ways of writing must give the same bytes.
func TestAListIsTheSameEitherWay(t *testing.T) {
	delta := sampleList(new(int64(3)))
	delta.Removed = &Entries{}
	delta.Removed.Add(revoked(RevokedAgents, "Back"))
	delta.Issuer = `"revoked_agents":[`
	for _, n := range []int{0, 1, 8 * 256, 4001} {
		for _, frame := range []List{sampleList(nil), delta} {
			entries, whole := manyEntries(n), frame
			for r := range entries.Snapshot().All() {
				whole.Add(r)
			}
			document := signedTo(frame, entries)
			if !bytes.Equal(document, must(whole.Sign(rootKey.Signer))) {
				t.Fatalf("%d entries are written as %.900s", n, document)
			}
			list, read, err := readAndVerify(document)
			if err != nil || !slices.Equal(read.All(), entries.All()) || read.Len() != n || (list.Removed == nil) != (frame.Since == nil) {
				t.Errorf("%d entries are read as %d: %v", n, read.Len(), err)
			}
		}
	}
}

func TestALongListIsReadStrictly(t *testing.T) {
	long := signedTo(sampleList(nil), manyEntries(4000))
	if len(long) <= shortList {
		t.Fatal("it is short")
	}
	reordered := edited(edited(long, `"issuer":"example.com",`, ""), `"version"`, `"issuer":"example.com","version"`)
	if _, err := ReadList(bytes.NewBuffer(reordered)); !errors.Is(err, SignatureInvalid) || !strings.Contains(err.Error(), "order") {
		t.Errorf("a stream in another order: %v", err)
	}
	for name, c := range map[string]struct {
		document []byte
		want     error
	}{
		"indented, with a mark": {append([]byte("\ufeff"), must(strictjson.Indent(json.RawMessage(long)))...), nil},
		"another escape":        {edited(long, "<", `\u003c`), nil},
		"another order":         {reordered, nil},
		"the last entry":        {edited(long, `"Id-3999"`, `"Id-4000"`), SignatureInvalid},
		"an array repeated":     {edited(long, `"version"`, `"revoked_agents":[],"version"`), SignatureInvalid},
		"a member added":        {edited(long, `"version"`, `"since":0,"version"`), SignatureInvalid},
		"cut short":             {long[:len(long)-1], SignatureInvalid},
		"with more after it":    {append(slices.Clip(long), "{}"...), SignatureInvalid},
	} {
		_, _, err := readAndVerify(c.document)
		wantError(t, name, err, c.want)
	}
	broken := errors.New("the connection broke")
	for _, after := range []int{10, len(long) - 10} {
		if _, err := ReadList(io.MultiReader(bytes.NewReader(long[:after]), iotest.ErrReader(broken))); !errors.Is(err, broken) {
			t.Errorf("after %d bytes: got %v", after, err)
		}
	}
}

// The signature comes last, so whoever can alter an answer decides what is read. Compressed, gigabytes of it are small.
func TestOnlyEntriesMayGoOnAndOn(t *testing.T) {
	const room = 64 << 10
	filler := strings.Repeat(" ", 2*room)
	var members strings.Builder
	for i := range room {
		fmt.Fprintf(&members, `"m%05d":0,`, i)
	}
	for name, text := range map[string]string{
		"blanks": "{" + filler, "a name": `{"` + filler, "a member": `{"issuer":"` + filler, "members": "{" + members.String(),
		"an entry": `{"revoked_agents":[{"reason":"` + filler, "after the end": "{}" + filler,
	} {
		source := strings.NewReader(text)
		if _, err := streamList(source, room); !errors.Is(err, errTooMuchText) || source.Len() < room {
			t.Errorf("%s: got %v, with %d bytes left", name, err, source.Len())
		}
	}
	if _, err := streamList(bytes.NewReader(signedTo(sampleList(nil), manyEntries(1000))), room); err != nil {
		t.Error(err)
	}
}

func FuzzReadList(f *testing.F) {
	f.Add(signedTo(sampleList(nil), manyEntries(9)))
	f.Add([]byte(`{"revoked_agents":null,"revoked_keys":[null,1],"removed":{"revoked_users":[]}}`))
	f.Fuzz(func(t *testing.T, document []byte) {
		whole, err := trusting().VerifyList(document, noon)
		_, read, streamErr := readAndVerify(document)
		if (err == nil) != (streamErr == nil) {
			t.Fatalf("VerifyList says %v, and ReadList %v", err, streamErr)
		}
		if err != nil {
			return
		}
		var want Revocations
		want.Apply(whole)
		if !slices.Equal(read.All(), want.All()) {
			t.Fatalf("got %v, want %v", read.All(), want.All())
		}
	})
}
