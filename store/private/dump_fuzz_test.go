package private

import (
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

// FuzzHidePassword wants the same database and user on the command line, and the password in the environment alone.
func FuzzHidePassword(f *testing.F) {
	for _, seed := range []string{
		"postgres://u:se%2Fcret@a.example.com:1,b.example.com:2/d", "postgres://db.example.com/d?user=u&password=p&port=123", "host=db.example.com password='a b' user=u",
		`host=h password=a\ b user=u`, "postgres://h/d?password=a&password=b", "postgres://h/d?pass%77ord=a", "host='h'password=a",
		"password=a dbname=d?", "password=a application_name=b&password=c dbname=d",
	} {
		f.Add(seed)
	}
	f.Setenv("PGPASSWORD", "")
	f.Setenv("PGPASSFILE", filepath.Join(f.TempDir(), "absent"))
	namesAFile := regexp.MustCompile(`ssl|file|service`) // which the driver would read
	f.Fuzz(func(t *testing.T, given string) {
		if namesAFile.MatchString(given) {
			return
		}
		want, err := pgconn.ParseConfig(given)
		if err != nil || want.Password == "" {
			return
		}
		shown, env := hidePassword(given)
		got, err := pgconn.ParseConfig(shown)
		if err != nil || got.Password != "" || !slices.Equal(env, []string{"PGPASSWORD=" + want.Password}) ||
			got.Host != want.Host || got.Port != want.Port || got.User != want.User || got.Database != want.Database {
			t.Fatalf("%q became %q, with %q: %v", given, shown, env, err)
		}
	})
}
