package verifier

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/aip"
)

// minAppended keeps a short list from being written whole at every change.
const minAppended = 1 << 20

const entriesPerLine = 10_000

// A stateFile has a savedChange on each line: first all the revocations, then what has changed since.
// So saving a delta costs no more than its size. The verifier's writing lock guards it.
type stateFile struct {
	path     string
	registry string
	room     int // bytes that may be appended before it is written whole again
}

// A savedChange has no signature. The keys beside it have none either, so one would prove nothing.
type savedChange struct {
	Registry  string          `json:"registry"`
	JWKS      json.RawMessage `json:"jwks"`
	Signer    string          `json:"signer"`
	Floor     int64           `json:"floor"`
	IssuedAt  time.Time       `json:"issued_at"`
	ExpiresAt time.Time       `json:"expires_at"`
	List      aip.List        `json:"list"`
}

// save records s, which has come about by list or, if that is nil, by a JWKS.
func (f *stateFile) save(s *state, list *aip.List) error {
	switch {
	case s.signer == "": // no list has come yet
		return nil
	case s.awaited != nil:
		return f.remove()
	case list == nil:
		list = &aip.List{Version: s.version, Since: &s.version}
	}
	if err := f.write(s, list); err != nil {
		return errors.Join(err, f.remove()) // or a restart would forget what has been revoked since
	}
	return nil
}

func (f *stateFile) write(s *state, list *aip.List) error {
	if list.Since == nil || f.room <= 0 {
		return textfile.ReplaceFrom(f.path, 0o600, func(w io.Writer) error { return f.writeWhole(w, s) })
	}
	line, err := f.encode(s, list)
	if err != nil {
		return err
	}
	f.room -= len(line)
	file, err := os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = file.Write(line)
	return errors.Join(err, file.Sync(), file.Close())
}

// writeWhole spreads a long list over many lines, so that neither saving nor loading holds all of its text.
// Only the last has the keys, so a copy that is cut short cannot be loaded, and pass for the whole list.
func (f *stateFile) writeWhole(w io.Writer, s *state) error {
	f.room = minAppended
	list, count := &aip.List{Version: s.version}, 0
	flush := func(with *state) error {
		line, err := f.encode(with, list)
		if err == nil {
			_, err = w.Write(line)
		}
		f.room += len(line)
		list = &aip.List{Version: s.version, Since: &s.version}
		return err
	}
	for r := range s.Revocations.Snapshot().All() {
		list.Add(r)
		count++
		if count%entriesPerLine != 0 {
			continue
		}
		if err := flush(&state{}); err != nil {
			return err
		}
	}
	return flush(s)
}

func (f *stateFile) encode(s *state, list *aip.List) ([]byte, error) {
	var set aip.JWKS
	for _, key := range s.Keys {
		entry := aip.Publish(key.Public, key.Purpose, key.Status)
		entry.ValidFrom = &key.ValidFrom
		set.Keys = append(set.Keys, entry)
	}
	jwks, err := strictjson.Marshal(set)
	if err != nil {
		return nil, err
	}
	change := savedChange{Registry: f.registry, JWKS: jwks, Signer: s.signer, Floor: s.floor,
		IssuedAt: s.issuedAt, ExpiresAt: s.expiresAt, List: *list}
	change.List.Signature = ""
	line, err := strictjson.Marshal(change)
	return append(line, '\n'), err
}

func (f *stateFile) remove() error {
	f.room = 0
	if err := os.Remove(f.path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// load returns the saved state, or an empty state if there is no file.
// It leaves no room, so the next save writes over any line that a crash cut short.
func (f *stateFile) load() (*state, error) {
	file, err := os.Open(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return &state{}, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	var (
		last        *savedChange
		revocations aip.Revocations
	)
	for lines, number := bufio.NewReader(file), 1; ; number++ {
		line, err := lines.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		change := &savedChange{}
		if err := strictjson.Unmarshal(line, change); err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		list := &change.List
		switch {
		case change.Registry != f.registry:
			return nil, fmt.Errorf("it is of another registry, %.200q", change.Registry)
		case last == nil && list.Since != nil, last != nil && !list.AppliesTo(last.List.Version):
			return nil, fmt.Errorf("a change is missing before line %d", number)
		}
		revocations.Apply(list)
		last = change
	}
	if last == nil || last.Signer == "" {
		return nil, errors.New("it ends before its list does")
	}
	keys, err := aip.ParseKeySet(last.JWKS)
	if err != nil {
		return nil, err
	}
	return &state{Trust: aip.Trust{Keys: keys, Revocations: &revocations}, signer: last.Signer, version: last.List.Version, floor: last.Floor,
		issuedAt: last.IssuedAt, expiresAt: last.ExpiresAt}, nil
}

// resume puts the saved state in force, unless its list has expired. It returns that state either way.
func (v *Verifier) resume() (saved *state, inForce bool) {
	if v.statePath == "" {
		return &state{}, false
	}
	v.file = &stateFile{path: v.statePath, registry: v.registry.base}
	saved, err := v.file.load()
	if err != nil {
		v.log.Warn("the saved keys and revocations cannot be used, so the start needs the registry", "file", v.statePath, "error", err)
		return &state{}, false
	}
	if saved.signer == "" || v.checkExpiry(saved) != nil {
		return saved, false
	}
	v.held.Store(saved)
	if v.observe != nil {
		list := indexedList{entries: saved.Revocations,
			List: &aip.List{Version: saved.version, KeyID: saved.signer, IssuedAt: saved.issuedAt, ExpiresAt: saved.expiresAt}}
		list.fill()
		v.observe(list.List)
	}
	return saved, true
}
