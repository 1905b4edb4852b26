package verifier

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	maxSilence = 35 * time.Second // two missed heartbeats
	// maxEventSize is for a verifier that is so far behind that it is sent a long list. A poll reads that without holding its text.
	maxEventSize = 16 << 20
)

var errStalled = errors.New("the stream stalled")

// stream applies server-sent lists until something goes wrong. It never returns nil.
func (f *listFollower) stream(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// The first event comes at once, unless a proxy buffers the stream.
	silence := time.AfterFunc(maxWait, func() { cancel(fmt.Errorf("%w: it is silent", errStalled)) })
	defer silence.Stop()
	// A replica that has lost its database still sends heartbeats, while another may have news.
	stale := time.AfterFunc(f.patience(), func() { cancel(fmt.Errorf("%w: it brings no fresh list", errStalled)) })
	defer stale.Stop()

	response, err := f.registry.get(ctx, listPath+"/stream", http.Header{
		"Accept":          {"text/event-stream"},
		"Accept-Encoding": {"identity"},
		"Cache-Control":   {"no-cache"},
		"Last-Event-Id":   {strconv.FormatInt(f.Version(), 10)},
	}, "")
	if err == nil {
		defer response.Body.Close()
		if !strings.HasPrefix(response.Header.Get("Content-Type"), "text/event-stream") {
			return errors.New("the answer is not an event stream")
		}
		err = readEvents(watchedReader{response.Body, silence}, maxEventSize, func(data []byte) error {
			applied, err := f.takeList(ctx, bytes.NewReader(data))
			if applied {
				stale.Reset(f.patience())
			}
			return err
		})
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// patience is how long a stream may go without a fresh list. One is due each third of a list's life.
func (f *listFollower) patience() time.Duration {
	s := f.held.Load()
	life := s.expiresAt.Sub(s.issuedAt)
	return max(min(s.expiresAt.Sub(f.now())-life/4, life/2), f.interval())
}

// watchedReader puts its alarm off whenever bytes come.
type watchedReader struct {
	io.Reader
	alarm *time.Timer
}

func (r watchedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if n > 0 {
		r.alarm.Reset(maxSilence)
	}
	return n, err
}

// readEvents calls handle with the data of each whole server-sent event, until either fails.
// Ids go unread: only the signed version counts.
func readEvents(stream io.Reader, limit int, handle func(data []byte) error) error {
	reader := bufio.NewReader(stream)
	var data, line []byte
	for {
		part, more, err := reader.ReadLine()
		if err != nil {
			return err
		}
		if line = append(line, part...); len(data)+len(line) > limit {
			return fmt.Errorf("%w: an event is larger than %d bytes", errNeedFull, limit)
		}
		if more {
			continue
		}
		if value, ok := bytes.CutPrefix(line, []byte("data:")); ok {
			data = append(append(data, bytes.TrimPrefix(value, []byte(" "))...), '\n')
		} else if len(line) == 0 && data != nil {
			if err := handle(data[:len(data)-1]); err != nil {
				return err
			}
			data = nil
		}
		line = nil
	}
}
