package harness

import (
	"crypto/sha256"
	"fmt"
)

// Target returns a made-up nonce (for the kind "token") or session id that the registry takes for revocation. One name gives one id.
func Target(kind string, name ...any) string {
	sum := sha256.Sum256(fmt.Append(nil, name...))
	if kind == "token" {
		return fmt.Sprintf("%x", sum)
	}
	return fmt.Sprintf("%x-%x-%x-%x-%x", sum[:4], sum[4:6], sum[6:8], sum[8:10], sum[10:16])
}
