package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/logaudit"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/internal/tiles"
	"github.com/agentroot/agentroot/protocol/translog"
)

// logFlags say what the log is held to.
type logFlags struct {
	LogKey string `env:"REGISTRY_LOG_KEY" placeholder:"KEY" help:"The log's key, or a file with it. Default: the one that the last audit saw, else the registry's word."`
	State  string `env:"REGISTRY_LOG_STATE" placeholder:"FILE" help:"Where audits keep the last checkpoint. Default: a file for this URL in ~/.local/state/registryctl."`
}

// logState is what the last good audit saw. The zero value stands for none.
type logState struct {
	URL        string   `json:"url"` // for people
	LogKey     string   `json:"log_key"`
	Checkpoint string   `json:"checkpoint"`
	Edge       [][]byte `json:"edge"` // it places an edit even where the registry's tiles were rewritten

	tree tlog.Tree
}

func (s logState) edge() tiles.Edge { return tiles.Edge{Size: s.tree.N, Levels: s.Edge} }

func readLogState(path string) (s logState, err error) {
	text, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	} else if err != nil {
		return s, err
	}
	if s, err = parseLogState(text); err != nil {
		return s, fmt.Errorf("%q is damaged, or is not an audit's state (%s): put back a copy of it, or name another file with --state", path, err.Error())
	}
	return s, nil
}

func parseLogState(text []byte) (s logState, err error) {
	if err := strictjson.Unmarshal(text, &s); err != nil {
		return s, err
	}
	key, err := translog.ParseKey(s.LogKey)
	if err != nil {
		return s, errors.New("it has no log_key")
	}
	if s.tree, err = key.VerifyCheckpoint(s.Checkpoint); err == nil && !s.edge().Matches(s.tree) {
		err = errors.New("its edge does not match its checkpoint")
	}
	return s, err
}

func (s logState) write(path string) error {
	text, err := strictjson.Indent(s)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return textfile.Replace(path, append(text, '\n'), 0o600)
}

// statePath stays out of the registry's data directory: a restore of that must not reset the audit.
func (f logFlags) statePath(url string) (string, error) {
	if f.State == "-" {
		return "", cli.Usagef("--state takes a file's name, since an audit also writes it")
	} else if f.State != "" {
		return f.State, nil
	}
	dir := os.Getenv("XDG_STATE_HOME")
	if !filepath.IsAbs(dir) {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", cli.Usagef("there is no home directory for the audit's state: name a file with --state")
		}
		dir = filepath.Join(home, ".local", "state")
	}
	return filepath.Join(dir, "registryctl", "log-"+shortHash(strings.ToLower(url))+".json"), nil
}

func shortHash(text string) string { return fmt.Sprintf("%.8x", sha256.Sum256([]byte(text))) }

func (f logFlags) pinnedKey() (key translog.Key, err error) {
	if key, err = translog.ParseKey(f.LogKey); err == nil || f.LogKey == "" {
		return key, nil
	}
	text, err := textfile.Read(f.LogKey)
	if err == nil {
		key, err = translog.ParseKey(string(text))
	}
	if err != nil {
		return key, cli.Usagef("--log-key takes the line from /v1/log/key, or a file with it: %w", err)
	}
	return key, nil
}

// trustedLog is a registry's log, with the key that it is held to.
type trustedLog struct {
	*connection
	key      translog.Key
	pinned   bool // the key is not just the registry's word
	path     string
	last     logState
	replaced logState // in place of last, where a new log was accepted
}

// open refuses a log whose key is not the pinned or remembered one. With acceptNew, the pinned one alone counts.
func (f logFlags) open(ctx context.Context, a *app, acceptNew bool) (_ *trustedLog, err error) {
	l := new(trustedLog)
	pinned, err := f.pinnedKey()
	if err != nil {
		return nil, err
	}
	if l.connection, err = a.connect(); err != nil {
		return nil, err
	}
	if l.path, err = f.statePath(l.url); err != nil {
		return nil, err
	}
	if l.last, err = readLogState(l.path); err != nil {
		return nil, err
	}
	if l.key, err = l.LogKey(ctx); err != nil {
		return nil, err
	}
	switch changed := l.last.LogKey != "" && l.last.LogKey != l.key.String(); {
	case f.LogKey != "" && pinned != l.key:
		return nil, &logaudit.Fault{Kind: "log_key_changed", Detail: fmt.Sprintf("the registry's log key is %s, and --log-key is %s", l.key, pinned)}
	case changed && !acceptNew:
		return nil, &logaudit.Fault{Kind: "log_key_changed", Detail: fmt.Sprintf("the registry's log key is %s, and the last audit saw %s. "+
			"A restore from a backup does that, and so does an impostor. Once the registry's operator confirms the new key, "+
			"run \"registryctl log audit --new-log --log-key KEY\"", l.key, l.last.LogKey)}
	case changed:
		l.last, l.replaced = logState{}, l.last
	}
	l.pinned = f.LogKey != "" || l.last.LogKey != ""
	return l, nil
}
