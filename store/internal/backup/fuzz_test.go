package backup

import (
	"bufio"
	"io"
	"strings"
	"testing"
)

// Whatever a script holds, only rows of the tables that were asked for come out of it, and never a part of them.
func FuzzScript(f *testing.F) {
	f.Add("SET x;\nCOPY public.orders (id) FROM stdin;\n1\n\\.\nCOPY \"my schema\".agents (id, \"time\") FROM stdin;\na\t\\\\.\n\\.\n")
	f.Add("COPY public.agents (id) FROM stdin;\ncut short")
	f.Fuzz(func(t *testing.T, script string) {
		_ = eachCopy(bufio.NewReader(strings.NewReader(script)), []string{"agents"}, func(from table, r io.Reader) error {
			rows, err := io.ReadAll(r)
			if from.Name != "agents" || (err == nil && !strings.Contains(script, " FROM stdin;\n"+string(rows)+"\\.\n")) {
				t.Errorf("got the rows %q of %s", rows, from.Name)
			}
			return err
		})
	})
}
