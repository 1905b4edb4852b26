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
	head   store.Head // its size and its three versions
	salt   string     // of its last event
	origin string     // the log's name, which a restore changes
}

// Every line of one origin has the same length, so that one write replaces it. A correction has the longest salt.
const seenFormat = "%19d %19d %19d %19d %96s %q\n"

// Remember refuses a database that lacks what this replica served before it was stopped, and keeps the file at path
// up to date from now on. Call it once, after Start.
func (s *Journal) Remember(ctx context.Context, path string) error {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	context.AfterFunc(s.background, func() { file.Close() })
	line, err := io.ReadAll(io.LimitReader(file, 4096))
	if err == nil && len(line) > 0 { // a new file is empty
		err = s.checkNothingLost(ctx, path, string(line))
	}
	if err != nil {
		return err
	}
	s.mu.Lock()
	s.memory = &memory{file: file, seen: seen{origin: s.Identity.LogOrigin}}
	s.memory.note(s.View())
	s.mu.Unlock()
	return s.SaveMemory(ctx)
}

func (s *Journal) checkNothingLost(ctx context.Context, path, line string) error {
	var was seen
	h := &was.head
	if _, err := fmt.Sscanf(line, "%d %d %d %d %s %q\n", &h.Size, &h.ListVersion, &h.KeysVersion, &h.CredentialsVersion, &was.salt, &was.origin); err != nil {
		return fmt.Errorf("%s is damaged (%w): delete it, if you are sure that the database has lost nothing", path, err)
	}
	now := s.View().Head
	salts, err := s.Store.Salts(ctx, was.head.Size, now.Size)
	if err != nil {
		return err
	}
	// Another origin with a lower version is the database as it was before a restore.
	restored := was.origin != s.Identity.LogOrigin && now.ListVersion > was.head.ListVersion
	if !restored && (was.head.Beyond(now) || salts.Then != was.salt) {
		return fmt.Errorf("%w. This replica served the list at version %d and %d events, and the database has version %d and %d. "+
			"If it is the wrong server, correct --database-url", errRewound, was.head.ListVersion, was.head.Size, now.ListVersion, now.Size)
	}
	return nil
}

// note writes a view down before it is served. That outlasts the process at once, and the machine from the next SaveMemory.
func (m *memory) note(v *View) {
	if m == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if v.Head.Beyond(m.seen.head) || v.Head.Size > m.seen.head.Size {
		m.seen.head = v.Head
		m.seen.salt = v.lastSalt
		_ = m.write() // SaveMemory tries again, and reports
	}
}

func (m *memory) write() error {
	h := m.seen.head
	line := fmt.Appendf(nil, seenFormat, h.Size, h.ListVersion, h.KeysVersion, h.CredentialsVersion, m.seen.salt, m.seen.origin)
	_, err := m.file.WriteAt(line, 0)
	return err
}

// SaveMemory waits for the disk. It does nothing without Remember, or without news.
func (s *Journal) SaveMemory(context.Context) error {
	m := s.memory
	if m == nil {
		return nil
	}
	m.mu.Lock()
	now := m.seen
	if now == m.synced {
		m.mu.Unlock()
		return nil
	}
	err := m.write()
	m.mu.Unlock()
	if err = errors.Join(err, m.file.Sync()); err == nil {
		m.synced = now
	}
	return err
}
