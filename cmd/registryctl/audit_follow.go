package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/internal/timing"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
)

const (
	// saveEvery bounds the events that are written again after a crash.
	saveEvery = 1000
	// eventsAtOnce is as many as the client gets in one answer, so they are of one history.
	eventsAtOnce = 100
)

// A bookmark is the last event that was written, and the content of --state.
type bookmark struct {
	Seq  int64     `json:"seq"`
	Time time.Time `json:"time,omitzero"`
	// Salt is random, so it tells this event from the one that has its number after a restore, or in another registry.
	Salt string `json:"salt,omitzero"`
	// Start stands in until the first event. Without it, a second run's --since 1h would skip what came between.
	Start start `json:"start,omitzero"`
}

// start is the --from and the --since of the first run.
type start struct {
	From  int64     `json:"from,omitzero"`
	Since time.Time `json:"since,omitzero"`
}

// whole reports whether b names either an event or a start.
func (b bookmark) whole() bool {
	if b.Salt == "" {
		return b.Seq == 0 && b.Start != start{} && b.Start.From >= 0
	}
	return b.Seq >= 0 && b.Start == start{}
}

// A follower writes events in order, and none twice while it runs.
type follower struct {
	c           *connection
	filter      api.EventFilter
	state       string // the file, if there is one
	last, saved bookmark
	written     uint
	limit       uint // zero for none
}

// An outage is a failure to read that passes by itself.
type outage struct{ error }

func (f *auditCmd) follow(ctx context.Context, c *connection, filter api.EventFilter) (err error) {
	filter.Oldest = true
	w := &follower{c: c, filter: filter, state: f.State, limit: *cmp.Or(f.Limit, new(uint))}
	if w.saved, err = readBookmark(f.State); err != nil {
		return err
	}
	w.last = cmp.Or(w.saved, bookmark{Start: start{From: filter.From, Since: filter.Since}})
	if err := w.save(); err != nil { // before any event, so that a crash keeps the start too
		return err
	}
	for away := false; ; {
		readErr := w.catchUp(ctx)
		if err := w.save(); err != nil {
			return err
		}
		_, down := errors.AsType[outage](readErr)
		switch {
		case !f.Follow || w.full():
			return readErr
		case readErr != nil && !down:
			return readErr
		case down && !away && ctx.Err() == nil:
			note("The registry cannot answer, so this waits for it: %s", readErr)
		case away && !down:
			note("The registry answers again.")
		}
		away = down
		if !timing.Pause(ctx, time.Second) {
			return nil
		}
	}
}

func (w *follower) full() bool { return w.limit > 0 && w.written == w.limit }

// catchUp writes the events that the journal has now. Their numbers follow commit order, so none can appear behind it.
func (w *follower) catchUp(ctx context.Context) error {
	for {
		events, more, err := w.nextPage(ctx)
		if err != nil {
			return err
		}
		for _, e := range events {
			if err := w.write(e); err != nil || w.full() {
				return err
			}
		}
		if !more {
			return nil
		}
	}
}

func (w *follower) write(e api.Event) error {
	if err := printJSONLine(e); err != nil {
		return err
	}
	w.last = bookmark{Seq: e.Seq, Time: e.Time, Salt: e.Salt}
	w.written++
	if w.written%saveEvery == 0 {
		return w.save()
	}
	return nil
}

// nextPage checks each page's history, since a slow reader may hold this up between two for as long as a restore takes.
func (w *follower) nextPage(ctx context.Context) (events []api.Event, more bool, err error) {
	filter := w.filter
	filter.From = cmp.Or(w.last.Seq, w.last.Start.From)
	filter.Since = w.last.Start.Since
	events, err = w.readPage(ctx, filter)
	more = len(events) == eventsAtOnce
	switch {
	case err != nil || w.last.Salt == "":
		return events, more, err
	case w.startsWithLast(events):
		return events[1:], more, nil
	}
	return events, more, w.checkHistory(ctx) // the filters may leave the last event out
}

func (w *follower) readPage(ctx context.Context, filter api.EventFilter) (events []api.Event, _ error) {
	for e, err := range w.c.Events(ctx, filter) {
		if err != nil {
			return nil, asOutage(err)
		}
		events = append(events, e)
		if len(events) == eventsAtOnce {
			break
		}
	}
	return events, nil
}

func (w *follower) startsWithLast(events []api.Event) bool {
	return len(events) > 0 && events[0].Salt == w.last.Salt
}

// checkHistory refuses to go on by number in a journal that was rewound, which would skip events without a sign.
func (w *follower) checkHistory(ctx context.Context) error {
	events, err := w.readPage(ctx, api.EventFilter{From: w.last.Seq, Oldest: true})
	if err != nil || w.startsWithLast(events) {
		return err
	}
	return fmt.Errorf("this journal does not hold event %d as it was written, so it was restored, or is another registry's: "+
		"remove any --state file, and start again with --since %s", w.last.Seq, stamp(w.last.Time.Add(-time.Minute))) // clocks may differ
}

func asOutage(err error) error {
	if client.IsOutage(err) {
		return outage{err}
	}
	return err
}

func (o outage) Unwrap() error { return o.error }

// save comes after the events are out. So a crash repeats some, and loses none.
func (w *follower) save() error {
	if w.state == "" || w.last == w.saved {
		return nil
	}
	if info, err := os.Stdout.Stat(); err == nil && info.Mode().IsRegular() {
		if err := os.Stdout.Sync(); err != nil {
			return err
		}
	}
	text, err := strictjson.Marshal(w.last)
	if err == nil {
		err = textfile.Replace(w.state, append(text, '\n'), 0o600)
	}
	if err == nil {
		w.saved = w.last
	}
	return err
}

func readBookmark(path string) (b bookmark, err error) {
	if path == "" {
		return b, nil
	}
	if path == "-" {
		return b, cli.Usagef("--state takes a file's name, since it is also written")
	}
	text, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return b, nil
	} else if err != nil {
		return b, err
	}
	if strictjson.Unmarshal(text, &b) != nil || !b.whole() {
		return b, fmt.Errorf("%q is damaged, or is not from \"audit --state\": remove it, and say with --from where to go on", path)
	}
	return b, nil
}
