package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/aap"
	"github.com/agentroot/agentroot/sdk/client"
)

const maxSolution = 16 << 10

type aapCmd struct {
	Prove aapProve `cmd:"" help:"Pass a challenge, and print the handle that a registration can present." example:"registryctl aap prove --solver ./solve.sh --key aap.pem\nregistryctl aap prove --solver 'ollama run llama3.2' --json"`
}

type aapProve struct {
	Solver string `required:"" placeholder:"COMMAND" help:"A shell command that reads the challenge on standard input, and writes the answer."`
	Key    string `placeholder:"FILE" help:"The secp256k1 key to prove, made if the file does not exist. Default: a key that is used once."`
}

func (*aapProve) Help() string {
	return "The solver also gets $AAP_CHALLENGE, $AAP_TYPE and $AAP_NONCE, and has under 1.5 seconds. The handle works once, " +
		"for five minutes, with \"agents register --aap-attestation\". A pass shows a key and a fast answer, not intelligence."
}

func (p *aapProve) Run(ctx context.Context, a *app, c *connection) error {
	key, err := p.key()
	if err != nil {
		return err
	}
	result, err := c.Prove(ctx, key, p.solve)
	if refused, ok := errors.AsType[*client.ProofError](err); ok && a.JSON {
		return cmp.Or(printJSON(refused.Result), cli.ErrReported)
	} else if err != nil {
		return err
	}
	if !a.JSON {
		note("Passed a %s challenge as %s. This handle works once, for five minutes:", result.ChallengeType, result.PublicID)
	}
	return a.result(result, "%s", result.Attestation)
}

func (p *aapProve) key() (*aap.Key, error) {
	if p.Key == "" {
		return aap.GenerateKey()
	}
	text, err := keyfile.Read(p.Key)
	if errors.Is(err, fs.ErrNotExist) {
		key, err := aap.GenerateKey()
		if err == nil {
			err = textfile.WriteNew(p.Key, key.PrivatePEM(), 0o600)
		}
		if err == nil {
			note("Made a new key in %s.", p.Key)
		}
		return key, err
	} else if err != nil {
		return nil, err
	}
	key, err := aap.ParseKey(text)
	if err != nil {
		return nil, fmt.Errorf("cannot use the key in %q: %w", p.Key, err)
	}
	return key, nil
}

// solve keeps the challenge, which is the server's text, out of the command line.
func (p *aapProve) solve(ctx context.Context, challenge aap.Challenge) (string, error) {
	cmd := exec.CommandContext(ctx, "sh", "-c", p.Solver)
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "REGISTRY_CREDENTIAL") }),
		"AAP_CHALLENGE="+challenge.Prompt, "AAP_TYPE="+string(challenge.Type), "AAP_NONCE="+challenge.Nonce)
	var answer boundedAnswer
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(challenge.Prompt+"\n"), &answer, os.Stderr
	cmd.WaitDelay = 250 * time.Millisecond // a server that it leaves running may hold the pipe
	switch err := cmd.Run(); {
	case answer.tooLong:
		return "", errors.New("it wrote more than 16 KiB: have it write the answer alone")
	case err != nil && !errors.Is(err, exec.ErrWaitDelay):
		return "", err
	}
	return strings.TrimSpace(string(answer.text)), nil
}

type boundedAnswer struct {
	text    []byte
	tooLong bool
}

func (b *boundedAnswer) Write(p []byte) (int, error) {
	if b.tooLong = len(b.text)+len(p) > maxSolution; b.tooLong {
		return 0, io.ErrShortWrite
	}
	b.text = append(b.text, p...)
	return len(p), nil
}
