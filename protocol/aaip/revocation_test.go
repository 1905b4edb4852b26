package aaip

import (
	"strings"
	"testing"
)

func FuzzListedID(f *testing.F) {
	for _, seed := range []string{"del_1", "del_user@example.com", "del_1\n", "del_" + strings.Repeat("x", 77)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, id string) {
		listed := ListedID(id)
		if len(listed) > 80 || strings.ContainsAny(listed, "@.:\n") || ListedID(listed) != listed || ListedID(id+"x") == listed {
			t.Fatalf("%q is listed as %q", id, listed)
		}
	})
}
