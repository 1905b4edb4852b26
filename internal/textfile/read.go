// Package textfile is the one reader of people's files. It gives the same text however an editor or a
// shell saved it, and writes files so that a crash leaves all or nothing.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
)

const (
	smallLimit = 1 << 20
	largeLimit = 1 << 30
)

// Read returns the text of a file of up to 1 MiB, as Decode gives it. The path "-" is standard input.
// A blank file is an error, and the error for a missing one wraps fs.ErrNotExist.
func Read(path string) ([]byte, error) { return read(path, smallLimit, Decode) }

// ReadLarge is Read for lists and imports, of up to 1 GiB.
func ReadLarge(path string) ([]byte, error) { return read(path, largeLimit, Decode) }

// A Decoder turns a file's bytes into text.
type Decoder func(data []byte) ([]byte, error)

// ReadAs is Read for a kind of file that has forms which Decode does not know.
func ReadAs(path string, decode Decoder) ([]byte, error) { return read(path, smallLimit, decode) }

// ReadLargeAs is the same for ReadLarge.
func ReadLargeAs(path string, decode Decoder) ([]byte, error) { return read(path, largeLimit, decode) }

// ReadSecret returns the one line of a file that is not blank. Its errors never show the content.
//
// Spaces at either end of the line are refused: they may be part of a PIN or a slip, and a wrong guess
// spends a login attempt. A secret that does start or end with a space is written in double quotes.
func ReadSecret(path string) (string, error) {
	text, err := Read(path)
	if err != nil {
		return "", err
	}
	var secret string
	for line := range strings.SplitSeq(string(text), "\n") {
		if strings.TrimSpace(line) == "" {
			continue
		} else if secret != "" {
			return "", fmt.Errorf("%s has more than one line: keep only the secret in it", name(path))
		}
		secret = line
	}
	if padded(secret) {
		return "", fmt.Errorf("%s has spaces before or after the secret: remove them, or put the secret in double quotes if they are part of it", name(path))
	}
	if last := len(secret) - 1; last > 0 && secret[0] == '"' && secret[last] == '"' && padded(secret[1:last]) {
		return secret[1:last], nil
	}
	return secret, nil
}

func padded(s string) bool { return strings.TrimSpace(s) != s }

func name(path string) string {
	if path == "-" {
		return "standard input"
	}
	return fmt.Sprintf("%q", path)
}

func read(path string, limit int64, decode Decoder) ([]byte, error) {
	data, err := readBytes(path, limit)
	if err == nil {
		data, err = decode(data)
	}
	if err == nil && len(bytes.TrimSpace(data)) == 0 {
		err = errors.New("it is empty: check the command that wrote it")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", name(path), withoutPath(err))
	}
	return data, nil
}

func readBytes(path string, limit int64) ([]byte, error) {
	file := os.Stdin
	if path != "-" {
		var err error
		if file, err = os.Open(path); err != nil {
			return nil, err
		}
		defer func() { _ = file.Close() }()
	}
	tooLarge := fmt.Errorf("it is larger than %d MiB: check that it is the right file", limit>>20)
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		return nil, errors.New("it is a directory: name a file")
	case info.Size() > limit:
		return nil, tooLarge
	}
	buf := bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
	if n, err := buf.ReadFrom(io.LimitReader(file, limit+1)); err != nil {
		return nil, err
	} else if n > limit { // a pipe tells no size
		return nil, tooLarge
	}
	return buf.Bytes(), nil
}

// withoutPath drops the path from an error of package os: it would be a repeat, or a temporary name.
func withoutPath(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	if e, ok := errors.AsType[*os.LinkError](err); ok {
		return e.Err
	}
	return err
}
