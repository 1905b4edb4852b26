package pgtest

import (
	"os"
	"strconv"
	"testing"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

func TestDatabasesAreSeparateAndLeaveNothing(t *testing.T) {
	t.Run("group", func(t *testing.T) {
		for i := range 4 {
			t.Run(strconv.Itoa(i), func(t *testing.T) {
				t.Parallel()
				if err := run(URL(t), "CREATE TABLE once (n int)"); err != nil {
					t.Fatal(err)
				}
			})
		}
	})
	dir, url := shared.dir, shared.server.URL()
	Stop()
	if _, err := os.Stat(dir); !os.IsNotExist(err) {
		t.Errorf("%s is still there: %v", dir, err)
	}
	if run(url) == nil {
		t.Error("the server still answers")
	}
}
