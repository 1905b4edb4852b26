package agentfile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/keyfile"
)

// readKey parses the row's key here, so that a private one never leaves the machine.
func (r *Row) readKey(options Options) (err error) {
	switch inRow := len(r.PublicKey) > 0; {
	case inRow && r.keyFile != "":
		return errors.New("it has both public_key and key_file: keep one")
	case r.keyFile != "":
		if r.Key, err = readKeyFile(options.dir, r.keyFile); err != nil {
			return fmt.Errorf("key_file: %w", err)
		}
	case inRow:
		if r.Key, err = keyfile.ParsePublicJSON(r.PublicKey); err != nil && namesKeyFile.Match(r.PublicKey) {
			return errors.New("public_key holds a file's name: put that under key_file")
		} else if err != nil {
			return fmt.Errorf("public_key: %w", err)
		}
	case options.Update:
		return nil
	default:
		return errors.New("public_key is missing")
	}
	if r.KeyAlgorithm != "" && r.KeyAlgorithm != r.Key.Algorithm() {
		return fmt.Errorf("key_algorithm does not match the key, which is %s: correct or remove it", r.Key.Algorithm())
	}
	r.PublicKey = keyText(r.Key)
	return nil
}

var (
	namesKeyFile = regexp.MustCompile(`(?i)\A"[^"]{1,200}\.(pub|pem|der|jwk|json|key)"\z`)
	mayBeSecret  = regexp.MustCompile(`[A-Za-z0-9+=_-]{40}|[A-Za-z0-9+/]{43}|-----|\A\{`)
)

// readKeyFile takes no private key: whoever wrote the sheet could name one of the importer's own.
func readKeyFile(dir, name string) (jose.PublicKey, error) {
	path := filepath.FromSlash(strings.ReplaceAll(name, `\`, "/")) // as written on Windows
	if !filepath.IsAbs(path) {
		path = filepath.Join(dir, path)
	}
	switch info, err := os.Stat(path); {
	case err != nil && mayBeSecret.MatchString(name):
		return jose.PublicKey{}, errors.New("no file has that name: put a public key itself under public_key")
	case err != nil:
		return jose.PublicKey{}, fmt.Errorf("cannot find %.200q: a path starts at the directory of the file that is imported", path)
	case !info.Mode().IsRegular() || path == "-": // a pipe or a terminal would be waited for
		return jose.PublicKey{}, fmt.Errorf("%q is not a plain file: name the key's file", path)
	}
	text, err := keyfile.Read(path)
	if err != nil {
		return jose.PublicKey{}, err
	}
	key, err := keyfile.ParsePublic(text)
	if err != nil {
		return key, fmt.Errorf("cannot use %q: %w", path, err)
	}
	return key, nil
}
