package textfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
)

func checkFile(t *testing.T, path, want string, mode fs.FileMode) {
	t.Helper()
	got, _ := os.ReadFile(path)
	info, err := os.Stat(path)
	if err != nil || string(got) != want || info.Mode() != mode {
		t.Errorf("got %q, %v, %v; want %q, %v", got, info, err, want, mode)
	}
	if entries, _ := os.ReadDir(filepath.Dir(path)); len(entries) != 1 {
		t.Errorf("files are left behind: %v", entries)
	}
}

func TestWriteNewHasOneWinner(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	winners := make(chan string, 8)
	var writers sync.WaitGroup
	for i := range cap(winners) {
		writers.Go(func() {
			if err := WriteNew(path, []byte(strconv.Itoa(i)), 0o640); err == nil {
				winners <- strconv.Itoa(i)
			} else if !errors.Is(err, fs.ErrExist) {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	if len(winners) != 1 {
		t.Fatalf("%d writers won", len(winners))
	}
	checkFile(t, path, <-winners, 0o640)
}

func TestReplace(t *testing.T) {
	path, link := filepath.Join(t.TempDir(), "list"), filepath.Join(t.TempDir(), "link")
	if err := errors.Join(Replace(path, []byte("old"), 0o644), os.Symlink(path, link), Replace(link, []byte("new"), 0o600)); err != nil {
		t.Fatal(err)
	}
	checkFile(t, path, "new", 0o600)
	if err := WriteNew(link, nil, 0o600); !errors.Is(err, fs.ErrExist) {
		t.Errorf("WriteNew over a link: %v", err)
	}
	if err := Replace(t.TempDir(), nil, 0o600); err == nil {
		t.Error("a directory was replaced")
	}
	if err := Replace(filepath.Join(t.TempDir(), "none", "list"), nil, 0o600); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing directory: %v", err)
	}
}
