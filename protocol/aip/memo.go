package aip

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"github.com/agentroot/agentroot/internal/recent"
)

// memoBytes bounds the tokens of one generation, by their length. Their claims take about as much.
const memoBytes = 8 << 20

// A Memo remembers the tokens whose signatures were found good, so that one which is presented again is not verified again.
// It remembers no verdict: the signing key's state, the revocations and the expiry are checked each time.
// It holds the last 8 to 16 MiB of tokens, and none in a form that could be presented. The zero value is empty, and nil remembers nothing.
type Memo struct{ tokens recent.Map[Token] }

// recall returns a token's claims, or nil.
func (m *Memo) recall(compact string) *Token {
	if m == nil {
		return nil
	}
	return m.tokens.Get(sha256.Sum256([]byte(compact))).clone()
}

func (m *Memo) remember(compact string, token *Token) {
	if m != nil {
		m.tokens.Put(sha256.Sum256([]byte(compact)), token.clone(), len(compact), memoBytes)
	}
}

// clone shares nothing that a caller could change.
func (t *Token) clone() *Token {
	if t = copyOf(t); t != nil {
		t.Binding = copyOf(t.Binding)
		t.Confirm = copyOf(t.Confirm)
		t.User = copyOf(t.User)
		t.Constraints = bytes.Clone(t.Constraints)
		t.Ancestors = slices.Clone(t.Ancestors)
	}
	return t
}

func copyOf[T any](value *T) *T {
	if value == nil {
		return nil
	}
	return new(*value)
}
