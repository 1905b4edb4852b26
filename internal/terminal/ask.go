package terminal

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// ErrAbsent means that there is no terminal to ask at.
var ErrAbsent = errors.New("there is no terminal to ask at")

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// Confirm asks a question whose default answer is no. It takes no answer from a pipe.
func Confirm(ctx context.Context, question string) (bool, error) {
	if !isTerminal(os.Stdin) {
		return false, ErrAbsent
	}
	answer, err := ask(ctx, question+" [y/N] ", func() ([]byte, error) { return bufio.NewReader(os.Stdin).ReadBytes('\n') })
	if errors.Is(err, io.EOF) {
		return false, nil
	}
	word := strings.ToLower(strings.TrimSpace(string(answer)))
	return word == "y" || word == "yes", err
}

// Secret asks for a line without showing it.
func Secret(ctx context.Context, prompt string) ([]byte, error) {
	fd := int(os.Stdin.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return nil, ErrAbsent
	}
	defer fmt.Fprintln(os.Stderr)
	defer func() { _ = term.Restore(fd, state) }() // an interrupted read leaves the echo off
	return ask(ctx, prompt, func() ([]byte, error) { return term.ReadPassword(fd) })
}

func ask(ctx context.Context, prompt string, read func() ([]byte, error)) ([]byte, error) {
	fmt.Fprint(os.Stderr, Safe(prompt))
	type result struct {
		answer []byte
		err    error
	}
	done := make(chan result, 1)
	go func() {
		answer, err := read()
		done <- result{answer, err}
	}()
	select {
	case r := <-done:
		return r.answer, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
