//go:build !cgo

package hsm_test

import (
	"testing"

	"github.com/agentroot/agentroot/hsm"
)

func TestPKCS11IsLeftOut(t *testing.T) {
	_, err := hsm.OpenToken(hsm.TokenConfig{})
	expectError(t, err, nil, "PKCS#11 is left out")
}
