package main

import (
	"encoding/json"
	"errors"
	"os"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/textfile"
)

// outFile is an --out flag: a file to replace, or standard output if it is empty or "-".
type outFile string

func (o outFile) isStdout() bool { return o == "" || o == "-" }

// Validate runs before the command does, so that a slip cannot destroy a key.
func (o outFile) Validate() error {
	if info, err := os.Stat(string(o)); o.isStdout() || err != nil || !info.Mode().IsRegular() {
		return nil //nolint:nilerr // there is nothing to lose
	}
	if text, err := keyfile.Read(string(o)); err == nil && holdsPrivateKey(text) {
		return cli.Usagef("%q holds a private key, and is not overwritten: name another file", string(o))
	}
	return nil
}

func holdsPrivateKey(text []byte) bool {
	encrypted := false
	_, err := keyfile.ParsePrivate(text, func() ([]byte, error) {
		encrypted = true
		return nil, errors.ErrUnsupported
	})
	return err == nil || encrypted
}

// saveJSON writes a signed document to the file as it is, or indented to standard output.
func (o outFile) saveJSON(document []byte) error {
	if o.isStdout() {
		return printJSON(json.RawMessage(document))
	}
	return textfile.Replace(string(o), document, 0o644)
}
