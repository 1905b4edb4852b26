package private

import (
	"slices"
	"testing"
)

func TestHidePassword(t *testing.T) {
	for given, want := range map[string]string{
		"postgres://u:se%2Fcret@db.example.com/d":                        "postgres://u@db.example.com/d",
		"postgresql://u:se%2Fcret@a.example.com:1,b.example.com:2/d":     "postgresql://u@a.example.com:1,b.example.com:2/d",
		"postgres://u@db.example.com:1/d?password=se%2Fcret":             "postgres://u@db.example.com:1/d",
		"postgres://db.example.com/d?user=u&password=se%2Fcret&port=123": "postgres://db.example.com/d?user=u&port=123",
		"host=db.example.com password='se/cret' user=u":                  "host=db.example.com  user=u",
	} {
		if got, env := hidePassword(given); got != want || !slices.Equal(env, []string{"PGPASSWORD=se/cret"}) {
			t.Errorf("%s became %s, with %q", given, got, env)
		}
	}
}
