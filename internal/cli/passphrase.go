package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/agentroot/agentroot/internal/terminal"
	"github.com/agentroot/agentroot/internal/textfile"
)

// Passphrase returns the source of a key's passphrase: the file that --passphrase-file names, or else the terminal.
func Passphrase(ctx context.Context, keyFile, passphraseFile string) func() ([]byte, error) {
	return func() ([]byte, error) {
		if passphraseFile != "" {
			secret, err := textfile.ReadSecret(passphraseFile)
			return []byte(secret), err
		}
		secret, err := terminal.Secret(ctx, fmt.Sprintf("Passphrase for %s: ", keyFile))
		if errors.Is(err, terminal.ErrAbsent) {
			err = fmt.Errorf("it is encrypted, and %w: give --passphrase-file", err)
		}
		return secret, err
	}
}
