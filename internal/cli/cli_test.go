package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/agentroot/agentroot/test/clitest"
)

type grammar struct {
	Say struct {
		Back echo `cmd:"" help:"Echo." example:"demo say back hello\ndemo say back hello --tone 'soft'"`
	} `cmd:"" help:"Talk."`
	Completion Completion `cmd:"" example:"source <(demo completion bash)"`
}

type echo struct {
	Word string `arg:""`
	To   string
	Tone string `enum:"soft,loud" default:"soft"`
}

func (e *echo) Run(ctx context.Context) error {
	switch e.Word {
	case "fail":
		return errors.New("bad \x1b[2J\u202e\ndemo: forged")
	case "misuse":
		return fmt.Errorf("wrapped: %w", Usagef("not so"))
	case "signal":
		if err := syscall.Kill(os.Getpid(), syscall.SIGTERM); err != nil {
			return err
		}
		<-ctx.Done()
		return ctx.Err()
	}
	fmt.Println(e.Word, e.To)
	return nil
}

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"demo": func() { os.Exit(Run("demo", "A demonstration.", &grammar{}, kong.DefaultEnvars("DEMO"))) }})
}

func TestScripts(t *testing.T) { testscript.Run(t, testscript.Params{Dir: "testdata"}) }

func TestExamples(t *testing.T) { clitest.CheckExamples[grammar](t, "demo") }

func TestDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"7d": 7 * day, "1d12h": 36 * time.Hour, "1.5d": 36 * time.Hour, "90s": 90 * time.Second, "0": 0, "365d": 365 * day,
		"": -1, "7": -1, "d": -1, "-1h": -1, "-1d": -1, "1d-1h": -1, "1d2": -1, "1w": -1, "200000d": -1, "1..d": -1,
	} {
		var got Duration
		if err := got.UnmarshalText([]byte(text)); (err != nil) != (want < 0) || (err == nil && time.Duration(got) != want) {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
}

func FuzzDuration(f *testing.F) {
	for _, seed := range []string{"7d", "1d12h", "1h0m5s", "10m", "1d0.5s", "0", "1h10m"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var d, back Duration
		if d.UnmarshalText([]byte(text)) != nil {
			return
		}
		if err := back.UnmarshalText([]byte(d.String())); err != nil || back != d || d < 0 {
			t.Fatalf("%q is written as %q, which reads as %d: %v", text, d, back, err)
		}
	})
}

func TestDataDir(t *testing.T) {
	for _, c := range []struct {
		uid               int
		state, home, want string
	}{
		{0, "/state", "/root", "/var/lib/agentroot"},
		{1000, "/state", "/home/u", "/state/agentroot"},
		{1000, "relative", "/home/u", "/home/u/.local/state/agentroot"},
		{1000, "", "", "/var/lib/agentroot"},
	} {
		if got := dataDir(c.uid, c.state, c.home); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
