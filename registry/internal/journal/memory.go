package journal

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/agentroot/agentroot/store"
)

// A memory keeps, in a file, the furthest state that this replica has served. A running replica notices by
// itself that the database has lost writes. This lets it notice after a restart.
type memory struct {
	file *os.File

	mu     sync.Mutex
	seen   seen
	synced seen
}

// seen is the file's one line.
type seen struct {
	head store.Head // its size and its three versions
	// One event and its salt, which show a database that has lost writes and then taken as many others.
	seq  int64
	salt string
	// origin names the log. A restore changes it, and so makes the rest void.
	origin string
}

// Every line of one origin has the same length, so that one write replaces it.
const seenFormat = "%19d %19d %19d %19d %19d %32s %q\n"

// Remember refuses a database that lacks what this replica served before it was stopped, and keeps the file at path
// up to date from now on. Call it once, after Start.
func (s *Journal) Remember(ctx context.Context, path string) error {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	context.AfterFunc(s.background, func() { file.Close() })
	line, err := io.ReadAll(io.LimitReader(file, 4096))
	if err != nil {
		return err
	}
	var was seen
	h := &was.head
	_, err = fmt.Sscanf(string(line), "%d %d %d %d %d %s %q\n", &h.Size, &h.ListVersion, &h.KeysVersion, &h.CredentialsVersion, &was.seq, &was.salt, &was.origin)
	if err != nil && len(line) > 0 { // a new file is empty
		return fmt.Errorf("%s is damaged (%w): delete it, if you are sure that the database has lost nothing", path, err)
	}
	if was.origin != s.Identity.LogOrigin {
		was = seen{salt: "-", origin: s.Identity.LogOrigin}
		if err := file.Truncate(0); err != nil {
			return err
		}
	}
	salt, err := s.saltOf(ctx, was.seq)
	if err != nil {
		return err
	}
	if now := s.View().Head; was.head.Beyond(now) || was.head.Size > now.Size || (was.salt != "-" && was.salt != salt) {
		return fmt.Errorf("%w. This replica served the list at version %d and %d events, and the database has version %d and %d. "+
			"If it is the wrong server, correct --database-url", errRewound, was.head.ListVersion, was.head.Size, now.ListVersion, now.Size)
	}
	s.mu.Lock()
	s.memory = &memory{file: file, seen: was}
	s.mu.Unlock()
	s.memory.note(s.View().Head)
	return s.SaveMemory(ctx)
}

func (s *Journal) saltOf(ctx context.Context, seq int64) (string, error) {
	events, err := s.Store.EventRange(ctx, seq, seq+1)
	if len(events) == 0 {
		return "", err
	}
	return events[0].Salt, nil
}

// note writes a head down before it is served. That outlasts the process at once, and the machine from the next SaveMemory.
func (m *memory) note(head store.Head) {
	if m == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if head.Beyond(m.seen.head) || head.Size > m.seen.head.Size {
		m.seen.head = head
		_ = m.write() // SaveMemory tries again, and reports
	}
}

func (m *memory) write() error {
	h := m.seen.head
	line := fmt.Appendf(nil, seenFormat, h.Size, h.ListVersion, h.KeysVersion, h.CredentialsVersion, m.seen.seq, m.seen.salt, m.seen.origin)
	_, err := m.file.WriteAt(line, 0)
	return err
}

// SaveMemory notes the latest event, and waits for the disk. It does nothing without Remember, or without news.
func (s *Journal) SaveMemory(ctx context.Context) error {
	m := s.memory
	if m == nil {
		return nil
	}
	m.mu.Lock()
	now := m.seen
	m.mu.Unlock()
	if now == m.synced {
		return nil
	}
	seq := now.head.Size - 1
	salt, err := s.saltOf(ctx, seq)
	if err != nil {
		return err
	}
	m.mu.Lock()
	if salt != "" {
		m.seen.seq = seq
		m.seen.salt = salt
	}
	written := m.seen
	err = m.write()
	m.mu.Unlock()
	if err = errors.Join(err, m.file.Sync()); err == nil && written.head == now.head {
		m.synced = written
	}
	return err
}
