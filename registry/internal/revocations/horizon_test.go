package revocations_test

import (
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestAnEntryOutlastsATokenFromAClockThatWasAhead(t *testing.T) {
	t.Parallel()
	r := coretest.New(t)
	h := r.NewAgent("agent")
	for _, ahead := range []time.Duration{2 * time.Minute, 5 * time.Minute, coretest.Day} {
		r.Pass(ahead)
		token := r.Token(h)
		r.Pass(-ahead)
		r.End(api.RevokeToken, r.Claims(token).Nonce)
		r.Pass(ahead + r.Options.TokenTTL - 10*time.Second)
		r.Is("just before it expires", r.JudgeToken(token), "token_revoked")
		r.Pass(r.Options.RevocationsTTL)
		r.Is("entries afterwards", len(r.List(-1).Tokens), 0)
	}
}
