package store

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// WriteFailure says that the server answers reads, and cannot take writes.
type WriteFailure struct {
	Why string // in words that anyone may read
	Err error

	at time.Time
}

var whyWritesFail = map[string]string{
	"53100": "its disk is full",
	"53200": "it is out of memory",
	"58030": "its disk gives errors",
}

// noteWrite remembers a write that failed for want of something that an operator must provide. It returns err.
func (s *Store) noteWrite(err error) error {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok && whyWritesFail[e.Code] != "" {
		s.writeFailure.Store(&WriteFailure{Why: whyWritesFail[e.Code], Err: err, at: time.Now()})
	}
	return err
}

// WriteFailure returns the last such failure, or nil once ProbeWrites has seen it end.
func (s *Store) WriteFailure() *WriteFailure { return s.writeFailure.Load() }

// ProbeWrites returns an error for as long as writes fail. It does nothing while they do not.
func (s *Store) ProbeWrites(ctx context.Context) error {
	// On a full disk, a small write that fits into an old page still succeeds. So it takes a
	// large one, and a while without failures, to show that there is room again.
	const size, quiet = 256 << 10, 3 * time.Second
	last := s.WriteFailure()
	if last == nil {
		return nil
	}
	if time.Since(last.at) < quiet {
		return last.Err
	}
	filler := make([]byte, size)
	rand.Read(filler) // so that it does not compress
	if err := s.noteWrite(s.PutTicket(ctx, "probe:"+rand.Text(), filler, time.Unix(0, 0))); err != nil {
		return err
	}
	s.writeFailure.CompareAndSwap(last, nil)
	return nil
}
