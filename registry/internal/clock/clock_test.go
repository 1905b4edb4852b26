package clock

import (
	"context"
	"log/slog"
	"testing"
	"time"
)

const day = 24 * time.Hour

// machine has a wall clock that can be set, and an uptime that cannot.
type machine struct {
	*Clock
	wall   time.Time
	uptime time.Duration
}

func newMachine() *machine {
	m := &machine{wall: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	m.Clock = New(func() time.Time { return m.wall }, func() time.Duration { return m.uptime }, slog.New(slog.DiscardHandler))
	return m
}

func (m *machine) run(d time.Duration) {
	m.Watch(context.Background())
	m.wall = m.wall.Add(d)
	m.uptime += d
	m.Watch(context.Background())
}

func TestWhichJumpsAreBelieved(t *testing.T) {
	for _, c := range []struct {
		name           string
		downtime, jump time.Duration
		believed       bool
	}{
		{"a paused machine", 0, 3 * time.Hour, true},
		{"a small correction", 0, -time.Hour, true},
		{"a year ahead", 0, 365 * day, false},
		{"a year ahead, after a long time off", 400 * day, 365 * day, false},
		{"a year back", 7 * day, -365 * day, false},
		{"back from a start that was a year ahead", 366 * day, -365 * day, true},
		{"the same, when the last change was dated a little ahead", 365*day - 4*time.Minute, -365 * day, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			m := newMachine()
			m.RanUntil(m.wall.Add(-c.downtime))
			m.wall = m.wall.Add(c.jump)
			m.run(probation - time.Second)
			if m.Jump() != c.jump || !m.Now().Equal(m.wall.Add(-c.jump)) {
				t.Fatalf("on probation the jump is %v, and the time %v", m.Jump(), m.Now())
			}
			m.run(time.Second)
			if believed := m.Now().Equal(m.wall); believed != c.believed || believed != (m.Jump() == 0) {
				t.Fatalf("afterwards the jump is %v, and the time %v", m.Jump(), m.Now())
			}
		})
	}
}

func TestDriftIsFollowed(t *testing.T) {
	m := newMachine()
	for range 100 {
		m.wall = m.wall.Add(Skew / 2)
		m.run(time.Second)
	}
	if count, _ := m.Trouble(); count != 0 || !m.Now().Equal(m.wall) {
		t.Fatalf("%d jumps were counted, and the time is %v", count, m.Now())
	}
}

func TestAJumpBetweenTwoWatchesShowsForAWhile(t *testing.T) {
	m := newMachine()
	right := m.wall
	m.wall = right.Add(day)
	if !m.Now().Equal(right) {
		t.Fatalf("the time is %v", m.Now())
	}
	m.wall = right
	for _, want := range []bool{true, false} {
		m.run(memory - time.Second)
		if count, recent := m.Trouble(); count != 1 || recent != want {
			t.Fatalf("after %v: %d jumps, recent: %v", m.uptime, count, recent)
		}
	}
}

func TestAnotherJumpRestartsTheProbation(t *testing.T) {
	m := newMachine()
	for range 3 {
		m.wall = m.wall.Add(time.Hour)
		m.run(probation - time.Second)
	}
	if m.Jump() != 3*time.Hour {
		t.Fatalf("the jump is %v", m.Jump())
	}
}

func TestAJumpIsNotBelievedAgainstTheWitness(t *testing.T) {
	m := newMachine()
	m.wall = m.wall.Add(time.Hour)
	for _, behind := range []time.Duration{time.Hour, 0} {
		m.Witness = func(context.Context) (time.Time, error) { return m.wall.Add(-behind), nil }
		m.run(10 * probation)
		if m.Jump() != behind {
			t.Fatalf("with the witness %v behind, the jump is %v", behind, m.Jump())
		}
	}
}
