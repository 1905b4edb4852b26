// Command bench measures the registry beside its peers, in one run on loopback, and prints the ratios.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"os"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/store/private"
	"github.com/agentroot/agentroot/test/harness"
)

const (
	rounds  = 3 // each figure is the median of these, taken in turn with its peer's
	clients = 64
	maxRun  = 60 * time.Minute
)

// A bench is one run. It is the harness's T.
type bench struct {
	dir      string
	postgres string
	scale    int
	cleanups []func()
	rows     *tabwriter.Writer
}

func main() {
	only := flag.String("only", "issue,tokens,checks,static,stream,list,overload,scale,mass,instances", "the parts to run")
	scale := flag.Int("agents", 1_000_000, "agents in the large registry; the small one has a tenth")
	bare := flag.String("bare", "", "serve the body on standard input at this address, as the bare echo handler")
	flag.Parse()
	log.SetFlags(log.Ltime)
	if *bare != "" {
		log.Fatal(serveBare(*bare))
	}
	b := &bench{scale: *scale, rows: tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)}
	defer b.close(0)
	time.AfterFunc(maxRun, func() { b.Fatalf("the run took more than %v", maxRun) })
	b.start()
	parts := map[string]func(){"issue": b.issuing, "static": b.static, "stream": b.streaming, "list": b.longList, "overload": b.overload, "scale": b.scaling,
		"instances": b.instances, "tokens": b.tokenRates, "checks": b.checks, "mass": b.massRevocation}
	fmt.Fprintf(b.rows, "\nWORK (%d cores, %s)\tOURS\tAGAINST\tRATIO\tREACH\t\n", runtime.NumCPU(), runtime.Version())
	for name := range strings.SplitSeq(*only, ",") {
		if parts[name] == nil {
			b.Fatalf("there is no part %q", name)
		}
		running := len(b.cleanups)
		parts[name]()
		b.close(running) // so that nothing of one part runs during the next
	}
	b.check(b.rows.Flush())
}

// start runs the one PostgreSQL that everything uses, with fsync on.
func (b *bench) start() {
	var err error
	b.dir, err = os.MkdirTemp("", "agentroot-bench-")
	b.check(err)
	b.Cleanup(func() { _ = os.RemoveAll(b.dir) })
	b.Cleanup(harness.Cleanup)
	server, err := private.Start(context.Background(), b.TempDir(), slog.New(slog.DiscardHandler))
	b.check(err)
	b.Cleanup(func() { _ = server.Stop() })
	b.postgres = server.URL()
	if b.count(b.postgres, `SELECT count(*) FROM pg_settings WHERE name IN ('fsync', 'synchronous_commit', 'full_page_writes') AND setting = 'on'`) != 3 {
		b.Fatalf("PostgreSQL's durability is not on")
	}
}

func (b *bench) Helper() {}

func (b *bench) Cleanup(f func()) { b.cleanups = append(b.cleanups, f) }

func (b *bench) TempDir() string {
	dir, err := os.MkdirTemp(b.dir, "")
	b.check(err)
	return dir
}

func (b *bench) Fatalf(format string, args ...any) {
	log.Printf(format, args...)
	_ = b.rows.Flush()
	b.close(0)
	os.Exit(1)
}

func (b *bench) check(err error) {
	if err != nil {
		b.Fatalf("%v", err)
	}
}

func (b *bench) close(keep int) {
	for len(b.cleanups) > keep {
		last := b.cleanups[len(b.cleanups)-1]
		b.cleanups = b.cleanups[:len(b.cleanups)-1]
		last()
	}
}

func (b *bench) withDatabase(url string, do func(context.Context, *pgx.Conn) error) {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, url)
	b.check(err)
	defer conn.Close(ctx)
	b.check(do(ctx, conn))
}

func (b *bench) exec(url, sql string) {
	b.withDatabase(url, func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, sql)
		return err
	})
}

func (b *bench) count(url, sql string) (n int) {
	b.withDatabase(url, func(ctx context.Context, conn *pgx.Conn) error { return conn.QueryRow(ctx, sql).Scan(&n) })
	return n
}

func (b *bench) newDatabase(name string) string {
	b.exec(b.postgres, "CREATE DATABASE "+name)
	return strings.Replace(b.postgres, "/postgres?", "/"+name+"?", 1)
}

// A reach is the bound that a ratio should keep.
type reach struct{ least, most float64 }

// report adds a row. Both figures are in unit.
func (b *bench) report(work string, ours, against float64, unit, peer string, want reach) {
	ratio, bound, verdict := ours/against, "", ""
	switch {
	case want.least > 0:
		bound = fmt.Sprintf("≥ %g", want.least)
	case want.most > 0:
		bound = fmt.Sprintf("≤ %g", want.most)
	}
	if ratio < want.least || (want.most > 0 && ratio > want.most) {
		verdict = "MISSED"
	}
	digits := func(v float64) string { return fmt.Sprintf("%.*f%s", map[bool]int{true: 2}[v < 100], v, unit) }
	row := fmt.Sprintf("%s\t%s\t%s %s\t%.3g\t%s\t%s\n", work, digits(ours), digits(against), peer, ratio, bound, verdict)
	log.Print(strings.ReplaceAll(row, "\t", "  "))
	fmt.Fprint(b.rows, row)
}

func percentile(values []float64, p int) float64 {
	return slices.Sorted(slices.Values(values))[(len(values)-1)*p/100]
}

func median(values []float64) float64 { return percentile(values, 50) }

// inTurn runs each measurement n times, alternating so that drift hits all alike, and returns their medians.
func inTurn(n int, measurements ...func() float64) []float64 {
	all := make([][]float64, len(measurements))
	for range n {
		for i, measure := range measurements {
			all[i] = append(all[i], measure())
		}
	}
	medians := make([]float64, len(all))
	for i := range all {
		medians[i] = median(all[i])
	}
	return medians
}
