package aip

import (
	"fmt"
	"slices"
	"testing"
)

func TestEntriesThatDifferInTheirEndsShareTheRest(t *testing.T) {
	var all Revocations
	for i := range 100 {
		all.Put(revoked(RevokedAgents, fmt.Sprint("Fleet-Bot-", i)))
	}
	if len(all.recent) != 1 {
		t.Errorf("100 entries take %d details", len(all.recent))
	}
}

func FuzzAnEntryComesBackAsItWasPut(f *testing.F) {
	for _, id := range []string{"", "bot", "Bot-1", "boT", "İx\u212a", "\xffA"} {
		f.Add(id, "")
		f.Add(id, "User")
	}
	f.Fuzz(func(t *testing.T, id, userRef string) {
		for _, a := range arrays {
			var all Revocations
			want := revoked(a.name, id)
			want.UserRef = userRef
			all.Put(want)
			if got, _ := all.Find(want.EntryID); got != want || !slices.Equal(slices.Collect(all.Snapshot().All()), []Revocation{want}) {
				t.Errorf("got %+v, want %+v", got, want)
			}
		}
	})
}
