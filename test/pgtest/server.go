package pgtest

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/agentroot/agentroot/store/private"
	"github.com/agentroot/agentroot/test/scratch"
)

const settings = `
# Only a power cut could tell the difference, and each database is hundreds of files.
fsync = off
full_page_writes = off
autovacuum = off

# A replica holds up to 16, and several packages each run several tests at once.
max_connections = 600

# Each connection is a new process, which pays for every page and library that it touches.
shared_buffers = 32MB
shared_preload_libraries = plpgsql
`

// Server is a PostgreSQL for tests. It ends with this process at the latest, and its files go with it.
type Server struct {
	server *private.Server
	dir    *scratch.Dir
}

// Start makes and starts a server.
func Start() (*Server, error) {
	dir, err := scratch.New()
	if err != nil {
		return nil, err
	}
	server, err := startTuned(dir.Path)
	if err != nil {
		return nil, errors.Join(err, dir.Remove())
	}
	return &Server{server: server, dir: dir}, nil
}

// startTuned starts twice: the first start makes the files, and some settings are read only at a start.
func startTuned(dir string) (*private.Server, error) {
	quiet := slog.New(slog.DiscardHandler)
	server, err := private.Start(context.Background(), dir, quiet)
	if err != nil {
		return nil, err
	}
	if err := server.Stop(); err != nil {
		return nil, err
	}
	if err := os.WriteFile(filepath.Join(dir, "postgres", "postgresql.auto.conf"), []byte(settings), 0o600); err != nil {
		return nil, err
	}
	return private.Start(context.Background(), dir, quiet)
}

// Env returns the entry of the environment that makes a test process use s, and start no server of its own.
func (s *Server) Env() string { return serverVariable + "=" + s.server.URL() }

// Stop stops the server and removes its files.
func (s *Server) Stop() error { return errors.Join(s.server.Stop(), s.dir.Remove()) }
