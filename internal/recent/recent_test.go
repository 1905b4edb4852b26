package recent

import "testing"

func TestAMapKeepsItsLastTwoGenerations(t *testing.T) {
	var m Map[byte]
	for n := range byte(8) { // three to a generation
		m.Put(Key{n}, &n, 10, 39)
	}
	for n := range byte(9) {
		got := m.Get(Key{n})
		if kept := 3 <= n && n < 8; (got != nil) != kept || (kept && *got != n) {
			t.Errorf("for %d it has %v", n, got)
		}
	}
}
