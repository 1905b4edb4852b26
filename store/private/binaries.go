package private

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// packageDirs are where packages put the server's binaries, which are often not on PATH.
var packageDirs = []string{
	"/usr/lib/postgresql/*/bin",         // Debian, Ubuntu
	"/usr/pgsql-*/bin",                  // PostgreSQL's own RPMs
	"/usr/libexec/postgresql*",          // Alpine
	"/opt/homebrew/opt/postgresql*/bin", // Homebrew on Apple silicon
	"/usr/local/opt/postgresql*/bin",    // Homebrew on Intel
	"/home/linuxbrew/.linuxbrew/opt/postgresql*/bin",
	"/Applications/Postgres.app/Contents/Versions/*/bin",
	"/usr/bin",                          // Fedora, Arch
	"/usr/lib64/pgsql/postgresql-*/bin", // Fedora's previous version
	"/usr/local/pgsql/bin",              // built from source
}

const installAdvice = "install PostgreSQL (Debian and Ubuntu: apt install postgresql; Fedora: dnf install postgresql-server; " +
	"macOS: brew install postgresql@17), or name an existing server with --database-url"

// An installation is a directory that holds both postgres and initdb.
type installation struct {
	dir   string
	major int
}

// Binary returns the path of one of PostgreSQL's programs, such as pg_dump. It takes the newest,
// because the tools read older servers but not newer ones.
func Binary(name string) (string, error) {
	for _, in := range slices.SortedStableFunc(slices.Values(installations()), newestFirst) {
		if path, err := exec.LookPath(filepath.Join(in.dir, name)); err == nil {
			return path, nil
		}
	}
	if path, err := exec.LookPath(name); err == nil {
		return path, nil
	}
	return "", fmt.Errorf("%s was not found: %s", name, installAdvice)
}

func newestFirst(a, b installation) int { return cmp.Compare(b.major, a.major) }

func installations() []installation {
	return findInstallations(filepath.SplitList(os.Getenv("PATH")), packageDirs)
}

var majorVersion = regexp.MustCompile(`\(PostgreSQL\) (\d+)`)

// findInstallations lists those on path, in its order, and then those of packages, newest first.
func findInstallations(path, patterns []string) (found []installation) {
	seen := map[string]bool{}
	add := func(dir string) {
		postgres, err := filepath.EvalSymlinks(filepath.Join(dir, "postgres"))
		if err != nil || !filepath.IsAbs(dir) || seen[postgres] {
			return
		}
		seen[postgres] = true
		dir = filepath.Dir(postgres)
		if _, err := exec.LookPath(filepath.Join(dir, "initdb")); err != nil {
			return
		}
		out, _ := exec.Command(postgres, "--version").Output() // a broken one prints no version
		if match := majorVersion.FindSubmatch(out); match != nil {
			major, _ := strconv.Atoi(string(match[1]))
			found = append(found, installation{dir, major})
		}
	}
	for _, dir := range path {
		add(dir)
	}
	onPath := len(found)
	for _, pattern := range patterns {
		dirs, _ := filepath.Glob(pattern) // fails only for a malformed pattern
		for _, dir := range dirs {
			add(dir)
		}
	}
	slices.SortStableFunc(found[onPath:], newestFirst)
	return found
}

// chooseInstallation returns the directory of the first that runs a database of the major
// version, which is empty for a new database.
func chooseInstallation(found []installation, version string) (string, error) {
	var others []string
	for _, in := range found {
		if version == "" || version == strconv.Itoa(in.major) {
			return in.dir, nil
		}
		others = append(others, fmt.Sprintf("%d in %s", in.major, in.dir))
	}
	if version == "" {
		return "", fmt.Errorf("PostgreSQL's postgres and initdb were not found: %s", installAdvice)
	}
	return "", fmt.Errorf("the database was made by PostgreSQL %[1]s, and no other major version can run it (found: %[2]s): "+
		"install version %[1]s (Debian and Ubuntu: apt install postgresql-%[1]s) or put its binaries on PATH; "+
		"to change version, dump the database under %[1]s and restore it into a new data directory",
		version, cmp.Or(strings.Join(others, ", "), "none"))
}
