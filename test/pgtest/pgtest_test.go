package pgtest

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/fstest"

	"github.com/agentroot/agentroot/test/harness"
)

func TestMain(m *testing.M) {
	if os.Getenv("PGTEST_TEST_SERVE") == "" {
		os.Exit(Main(m))
	}
	server, err := Start()
	if err != nil {
		panic(err)
	}
	fmt.Println(server.server.URL(), server.dir.Path)
	_, _ = io.Copy(io.Discard, os.Stdin) // until it is killed
	_ = server.Stop()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func gone(url, dir string) error {
	if _, err := os.Stat(dir); !os.IsNotExist(err) {
		return fmt.Errorf("%s is still there", dir)
	}
	if execAt(url, "SELECT") == nil {
		return errors.New("the server still answers")
	}
	return nil
}

func TestDatabasesAreSeparate(t *testing.T) {
	for i := range 4 {
		t.Run(strconv.Itoa(i), func(t *testing.T) {
			t.Parallel()
			must(t, execAt(URL(t), "CREATE TABLE once (n int)"))
		})
	}
}

func TestOnlyTheOwnerStopsAServerAndLeavesNothing(t *testing.T) {
	t.Parallel()
	owner := &client{}
	must(t, owner.connect())
	guest := &client{url: owner.url}
	must(t, guest.connect())
	must(t, guest.close())
	must(t, execAt(owner.url, "SELECT"))
	must(t, owner.close())
	must(t, gone(owner.url, owner.own.dir.Path))
}

func TestAKilledRunLeavesNothing(t *testing.T) {
	t.Parallel()
	self, err := os.Executable()
	must(t, err)
	cmd := exec.CommandContext(t.Context(), self)
	cmd.Env = append(os.Environ(), "PGTEST_TEST_SERVE=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	_, err = cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	var url, dir string
	_, err = fmt.Fscanln(bufio.NewReader(out), &url, &dir)
	must(t, err)
	must(t, execAt(url, "SELECT"))
	must(t, syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL))
	_ = cmd.Wait() // reports the kill
	harness.Eventually(t, "the server and its files to go", func() error { return gone(url, dir) })
}

func TestProcessesMigrateEachSchemaOnce(t *testing.T) {
	unique := URL(t) // sets these schemas apart from those of an earlier round on the same server
	var migrations atomic.Int64
	ask := func(table string, failure error) error {
		c := &client{url: process.url}
		defer c.close()
		schema := fstest.MapFS{"1.sql": {Data: []byte(table + unique)}}
		name, err := c.template(schema, func(url string) error {
			migrations.Add(1)
			return errors.Join(execAt(url, "CREATE TABLE "+table+" ()"), failure)
		})
		if err == nil {
			name, err = c.create(name)
		}
		if err != nil {
			return err
		}
		return execAt(c.urlOf(name), "TABLE "+table)
	}
	broken := errors.New("half a migration")
	if err := ask("first", broken); !errors.Is(err, broken) {
		t.Fatalf("got %v, want %v", err, broken)
	}
	var processes sync.WaitGroup
	for _, table := range []string{"first", "first", "first", "second"} {
		processes.Go(func() {
			if err := ask(table, nil); err != nil {
				t.Error(err)
			}
		})
	}
	processes.Wait()
	if got := migrations.Load(); got != 3 {
		t.Errorf("%d migrations, want the failed one and one for each schema", got)
	}
}
