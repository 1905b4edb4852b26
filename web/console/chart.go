package console

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/agentroot/agentroot/registry"
)

// A span is a choice of how far back the chart looks.
type span struct {
	Name, Words string
	Unit        string // of a bar
	step        time.Duration
	bars        int
	format      string
}

var spans = []span{
	{"24h", "24 hours", "hour", time.Hour, 24, "15:04"},
	{"7d", "7 days", "6 hours", 6 * time.Hour, 28, "Jan 2, 15:04"},
	{"30d", "30 days", "day", day, 30, "Jan 2"},
}

func (s span) start(now time.Time) time.Time {
	return now.Truncate(s.step).Add(-time.Duration(s.bars-1) * s.step)
}

// A box is a rectangle of an SVG. Its measures are percentages, so that a drawing fills any width while its text stays legible.
type box struct {
	X, Y, Width, Height percent
}

type percent float64

func (p percent) String() string { return fmt.Sprintf("%.2f%%", float64(p)) }

// A chart has a scale for each series, since a handful of revocations matters beside a thousand registrations.
type chart struct {
	Span   span
	Spans  []span
	Labels []string // of the bars
	Ticks  []string
	Series []series
}

type series struct {
	Name       string
	Total, Top int64
	Bars       []bar
}

type bar struct {
	box
	Label string
	Count int64
}

func newChart(s span, now time.Time, activity []registry.Activity) chart {
	c, start := chart{Span: s, Spans: spans}, s.start(now)
	for i := range s.bars {
		c.Labels = append(c.Labels, start.Add(time.Duration(i)*s.step).Format(s.format))
	}
	c.Ticks = []string{c.Labels[0], c.Labels[s.bars/2], c.Labels[s.bars-1]}
	for _, event := range []string{registry.EventAgentRegistered, registry.EventAgentRevoked} {
		counts := make([]int64, s.bars)
		for _, a := range activity {
			if i := int(a.Hour.Sub(start) / s.step); a.Type == event && !a.Hour.Before(start) && i < s.bars {
				counts[i] += a.Count
			}
		}
		row, slot := series{Name: strings.TrimPrefix(event, "agent."), Top: roundUp(slices.Max(counts))}, 100/percent(s.bars)
		for i, n := range counts {
			height := 100 * percent(n) / percent(row.Top)
			if n > 0 {
				height = max(height, 3) // one event must show
			}
			row.Total += n
			row.Bars = append(row.Bars, bar{box{slot * (percent(i) + 0.15), 100 - height, slot * 0.7, height}, c.Labels[i], n})
		}
		c.Series = append(c.Series, row)
	}
	return c
}

// roundUp returns a round number for the top of an axis.
func roundUp(n int64) int64 {
	unit := int64(1)
	for n > 10*unit {
		unit *= 10
	}
	return max(1, (n+unit-1)/unit) * unit
}
