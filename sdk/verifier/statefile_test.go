package verifier

import (
	"bytes"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
)

// answerAll replaces every route; nil brings them back.
func (s *script) answerAll(h http.HandlerFunc) {
	for _, path := range []string{jwksPath, listPath, streamPath} {
		s.serve(path, h)
	}
}

// savedState runs a verifier through a revocation and a reinstatement, and returns its file.
func (s *script) savedState() string {
	path := filepath.Join(s.TempDir(), "state")
	s.record(change{Revocation: entry(aip.RevokedAgents, "cat")})
	v := s.verifier(WithStateFile(path))
	s.record(change{Revocation: entry(aip.RevokedAgents, "cat"), removed: true})
	s.send(s.list("1"))
	s.revoke(aip.RevokedAgents, "bob")
	v.Close()
	return path
}

func TestRestartWhileTheRegistryIsAway(t *testing.T) {
	scripted(t, func(s *script) {
		path := s.savedState()
		s.answerAll(failure(http.StatusBadGateway, ""))
		var observed aip.Revocations
		v := s.verifier(WithStateFile(path), WithObserver(observed.Apply))
		s.expect(v, s.tokens.active, "bob", aip.AgentRevoked)
		s.expect(v, s.tokens.active, "cat", nil)
		if observed.Len() != 1 {
			s.Errorf("the observer holds %v", observed.All())
		}

		s.pass(listLife)
		s.expect(v, s.tokens.active, "ann", aip.ListExpired)
		if _, err := s.connect(WithStateFile(path)); err == nil || !strings.Contains(err.Error(), "saved revocation list expired") {
			s.Errorf("a start on an expired list: %v", err)
		}

		s.record(change{Revocation: entry(aip.RevokedAgents, "dan")})
		s.answerAll(nil)
		s.pass(time.Minute)
		s.expect(v, s.tokens.active, "ann", nil)
		v.Close()
		s.answerAll(failure(http.StatusBadGateway, ""))
		v = s.verifier(WithStateFile(path)) // on the file as it was written whole again
		s.expect(v, s.tokens.active, "bob", aip.AgentRevoked)
		s.expect(v, s.tokens.active, "dan", aip.AgentRevoked)
	})
}

func TestRestartGoesBackToNoOlderList(t *testing.T) {
	scripted(t, func(s *script) {
		path := s.savedState()
		s.edit(func() { s.history = nil })
		v := s.verifier(WithStateFile(path))
		s.expect(v, s.tokens.active, "bob", aip.AgentRevoked)
		v.Close()

		s.pass(listLife)
		var log bytes.Buffer
		s.verifier(WithStateFile(path), WithLogger(slog.New(slog.NewTextHandler(&log, nil)))).Close()
		if !strings.Contains(log.String(), "version=0 saved_version=3") {
			s.Errorf("an older list was taken unannounced: %s", &log)
		}
	})
}

func TestRestartRemembersWithdrawnKeys(t *testing.T) {
	scripted(t, func(s *script) {
		path, old := filepath.Join(s.TempDir(), "state"), s.tokens
		v := s.verifier(WithStateFile(path))
		s.edit(func() {
			s.tokens.rotate()
			s.tokens.deprecated = nil
		})
		s.expect(v, s.tokens.active, "ann", nil)
		v.Close()
		s.serve(jwksPath, document(jwksOf(s.roots, old))) // as a stale cache would
		v = s.verifier(WithStateFile(path))
		s.expect(v, old.active, "ann", aip.KeyUnknown)

		s.edit(func() {
			s.roots.rotate()
			s.roots.deprecated = nil
		})
		s.answerAll(failure(http.StatusBadGateway, ""))
		s.send([]byte("the stream breaks"))
		s.serve(jwksPath, nil)
		s.pass(6 * time.Minute)
		if _, err := os.Stat(path); err == nil {
			s.Error("the list of a withdrawn root is still saved")
		}
	})
}

func TestDamagedStateFile(t *testing.T) {
	scripted(t, func(s *script) {
		path := s.savedState()
		whole := string(must(os.ReadFile(path)))
		lines := strings.SplitAfter(whole, "\n")
		s.answerAll(failure(http.StatusBadGateway, ""))
		for name, c := range map[string]struct {
			text   string
			starts bool
		}{
			"a last line cut short": {whole + lines[1][:40], true},
			"empty":                 {"", false},
			"no full list":          {strings.Join(lines[1:], ""), false},
			"a gap":                 {lines[0] + lines[len(lines)-2], false},
			"a damaged line":        {whole + "{\n", false},
			"another registry's":    {strings.ReplaceAll(whole, "127.0.0.1", "127.0.0.2"), false},
		} {
			must(0, os.WriteFile(path, []byte(c.text), 0o600))
			v, err := s.connect(WithStateFile(path))
			if (err == nil) != c.starts {
				s.Errorf("%s: %v", name, err)
			}
			if err == nil {
				s.expect(v, s.tokens.active, "bob", aip.AgentRevoked)
				v.Close()
			}
		}
	})
}

// A verifier that took a part of its list for the whole would ask only for later changes, and never hear of the rest.
func TestALongStateFileIsTakenWholeOrNotAtAll(t *testing.T) {
	v := offline(fullList(1))
	saved, file := v.held.Load(), &stateFile{path: filepath.Join(t.TempDir(), "state")}
	for i := range entriesPerLine + 1 {
		saved.Revocations.Put(entry(aip.RevokedAgents, strconv.Itoa(i)))
	}
	must(0, file.save(saved, nil))
	if got := must(file.load()).Revocations.Len(); got != entriesPerLine+1 {
		t.Errorf("%d entries came back", got)
	}
	must(0, os.Truncate(file.path, must(os.Stat(file.path)).Size()-1))
	if loaded, err := file.load(); err == nil {
		t.Errorf("cut short, it gives %d entries as version %d", loaded.Revocations.Len(), loaded.version)
	}
}

func TestStateFileThatWasRemovedComesBack(t *testing.T) {
	scripted(t, func(s *script) {
		path := filepath.Join(s.TempDir(), "state")
		v := s.verifier(WithStateFile(path))
		must(0, os.Remove(path))
		s.revoke(aip.RevokedAgents, "bob") // which cannot be appended
		s.revoke(aip.RevokedAgents, "cat")
		v.Close()
		s.answerAll(failure(http.StatusBadGateway, ""))
		s.expect(s.verifier(WithStateFile(path)), s.tokens.active, "bob", aip.AgentRevoked)
	})
}
