package private

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const (
	role       = "agentroot"
	port       = "5432" // only a part of the socket's name
	socketName = ".s.PGSQL." + port

	// inCluster is the database directory as the server names it: its working directory.
	inCluster = "."
	// shortPrefix starts the socket's directory when the database's own will not do. TMPDIR may be
	// just as long, or closed to the server's account.
	shortPrefix = "/tmp/agentroot-db-"
	// maxSocketPath is macOS's limit. Linux allows four bytes more.
	maxSocketPath = 103
)

func socketURL(dir string) string {
	host := strings.ReplaceAll(url.QueryEscape(dir), "+", "%20") // libpq reads + as itself
	return "postgres://" + role + "@/postgres?host=" + host + "&port=" + port + "&sslmode=disable"
}

// makeSocketDir returns a directory for the socket that clients can name, and only its owner enter.
func (c cluster) makeSocketDir() (string, error) {
	// To clients, a comma separates hosts.
	if len(filepath.Join(c.dir, socketName)) <= maxSocketPath && !strings.Contains(c.dir, ",") {
		return c.dir, nil
	}
	dir, err := os.MkdirTemp(filepath.Split(shortPrefix))
	if err != nil {
		return "", fmt.Errorf("%s cannot hold a Unix socket, so use a shorter --data-dir with no comma: %w", c.dir, err)
	}
	return filepath.Clean(dir), c.own(dir)
}

// keepSocketDir makes the short directory again if a cleaner of /tmp took it, and refuses one that
// someone else has made in its place.
func (c cluster) keepSocketDir(dir string) error {
	if err := os.Mkdir(dir, 0o700); err == nil {
		return c.own(dir)
	} else if !errors.Is(err, fs.ErrExist) {
		return err
	}
	uid := uint32(os.Geteuid())
	if c.account != nil {
		uid = c.account.Uid
	}
	info, err := os.Lstat(dir)
	if err == nil && (!info.IsDir() || ownerOf(info).Uid != uid) {
		return fmt.Errorf("%s now belongs to someone else: restart the registry", dir)
	}
	return err
}

// noteSocketDir records the short directory in use, and removes the one before it. A server that ends
// with its killed registry takes its pid file along, and nothing else would name that directory.
func (c cluster) noteSocketDir(dir string) {
	note := filepath.Join(c.dir, "agentroot.sockets") // a link, so that root never writes through one
	if before, err := os.Readlink(note); err == nil && before != dir {
		removeSocketDir(before)
	}
	if _ = os.Remove(note); isShortDir(dir) {
		_ = os.Symlink(dir, note)
	}
}

func isShortDir(dir string) bool {
	suffix, ok := strings.CutPrefix(dir, shortPrefix)
	return ok && !strings.Contains(suffix, "/")
}

// removeSocketDir removes a short directory that no server uses, and leaves any other alone.
func removeSocketDir(dir string) {
	if info, err := os.Lstat(dir); err == nil && info.IsDir() && isShortDir(dir) && !answers(dir) {
		_ = os.RemoveAll(dir) // at worst, an empty directory stays in /tmp
	}
}

// answers reports whether a server listens on the socket in dir.
func answers(dir string) bool {
	conn, err := net.DialTimeout("unix", filepath.Join(dir, socketName), time.Second)
	if err == nil {
		conn.Close()
	}
	return err == nil
}
