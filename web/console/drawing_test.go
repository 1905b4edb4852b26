package console

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
)

var noon = time.Date(2030, 1, 31, 12, 30, 0, 0, time.UTC)

func TestChartPutsEachHourInItsBar(t *testing.T) {
	at := func(date, hour int, event string, n int64) registry.Activity {
		return registry.Activity{Hour: time.Date(2030, 1, date, hour, 0, 0, 0, time.UTC), Type: event, Count: n}
	}
	c := newChart(spans[2], noon, []registry.Activity{at(1, 23, "agent.registered", 99), at(2, 0, "agent.registered", 1),
		at(31, 0, "agent.registered", 100), at(31, 12, "agent.registered", 50), at(31, 12, "agent.renewed", 99),
		at(30, 23, "agent.revoked", 2), at(32, 0, "agent.revoked", 99)})
	var got strings.Builder
	for _, s := range c.Series {
		fmt.Fprintf(&got, "%d %s, to %d:", s.Total, s.Name, s.Top)
		for _, b := range s.Bars {
			if b.Height > 0 {
				fmt.Fprintf(&got, " %s=%d@%s;", b.Label, b.Count, b.Height)
			}
		}
	}
	if want := "151 registered, to 200: Jan 2=1@3.00%; Jan 31=150@75.00%;2 revoked, to 2: Jan 30=2@100.00%;"; got.String() != want {
		t.Errorf("got  %s\nwant %s", &got, want)
	}
}

func TestTimelineShowsThePastAndWhatIsDue(t *testing.T) {
	on := func(days int) time.Time { return noon.Add(time.Duration(days) * day) }
	g := groupKeys([]api.Key{
		{Purpose: "root", Status: "retired", CreatedAt: on(-900), RetiredAt: on(-2)},
		{Purpose: "root", Status: "deprecated", CreatedAt: on(-40), ActivatedAt: on(-31), DeprecatedAt: on(-13), NextStatus: "retired", NextAt: on(5)},
		{Purpose: "root", Status: "active", CreatedAt: on(-31), ActivatedAt: on(-13), NextStatus: "deprecated", NextAt: on(40)},
		{Purpose: "root", Status: "pending", CreatedAt: on(-13), NextStatus: "active", NextAt: on(40)},
	}, noon)[0]
	var got strings.Builder
	for _, key := range g.Keys {
		for _, s := range key.Stages {
			fmt.Fprintf(&got, "%s %.0f-%.0f %v; ", s.Status, float64(s.X), float64(s.X+s.Width), s.Ahead)
		}
		got.WriteString("\n")
	}
	want := "pending 30-44 false; pending 44-89 true; active 89-100 true; \n" +
		"pending 10-30 false; active 30-44 false; active 44-89 true; deprecated 89-100 true; \n" +
		"pending 0-10 false; active 10-30 false; deprecated 30-44 false; deprecated 44-50 true; \n"
	if got.String() != want || g.Now.String() != "44.44%" {
		t.Errorf("now at %s, got\n%swant\n%s", g.Now, &got, want)
	}
}

func TestWords(t *testing.T) {
	for _, c := range [][2]string{
		{number(999), "999"}, {number(1000), "1,000"}, {number(1234567), "1,234,567"}, {number(-100), "-100"},
		{relative(noon.Add(time.Second), noon), "within a minute"}, {relative(noon.Add(-time.Hour), noon), "1 hour ago"},
		{relative(noon.Add(7*day-time.Minute), noon), "in 7 days"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func FuzzDestination(f *testing.F) {
	for _, seed := range []string{"agents/a:b@c/revoke", "audit?type=a.b&cursor=1", "//other.test", `/\other.test`, "agents/../../v1/audit", "agents/%2e%2e/%2e%2e", "keys\n"} {
		f.Add(seed)
	}
	form := &url.URL{Scheme: "https", Host: "registry.test", Path: "/console/sign-in"}
	f.Fuzz(func(t *testing.T, next string) {
		to, err := form.Parse("./" + destination(next))
		if err != nil || to.Host != form.Host || !strings.HasPrefix(to.Path, home) || strings.Contains(to.Path, "/..") {
			t.Fatalf("%q leads to %v: %v", next, to, err)
		}
	})
}
