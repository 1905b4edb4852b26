// Package aaptest solves AAP challenges for tests.
package aaptest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agentroot/agentroot/protocol/aap"
)

// Solve gives one answer that suits all five types.
func Solve(c aap.Challenge) string {
	var a, b int
	_, _ = fmt.Sscanf(c.Prompt, "Calculate %d + %d", &a, &b) // the other types have no sum
	code := strings.Split(c.Nonce[:8], "")
	acrostic := strings.Join(code, "x ")
	slices.Reverse(code)
	return fmt.Sprintf("%sx: %d, %s [%s]", acrostic, a+b, strings.Join(code, ""), c.Nonce[:8])
}
