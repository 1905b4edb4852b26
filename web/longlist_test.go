package web_test

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"testing"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/coretest"
)

// A long list is loaded in pages, kept compressed, and saved on many lines.
func TestALongListReachesEveryReaderWhole(t *testing.T) {
	t.Parallel()
	const entries = 12_000
	first := newSite(t)
	last := first.register("last")
	token := first.token(last)
	first.admin("POST /v1/revoke", api.Revoke{Type: api.RevokeAgent, Target: last.ID}).want(200)
	coretest.OpenDB(t, first.Options.DatabaseURL).SQL(`INSERT INTO revocations SELECT 'a' || i, list, '', 'A' || i, revoked_at - interval '1 hour',
		repeat('r', 40), 0, true, NULL, 2 FROM revocations, generate_series(2, $1::integer) AS i`, entries)
	coretest.OpenDB(t, first.Options.DatabaseURL).SQL(`UPDATE head SET list_version = 3`)
	first.until("a running replica has them all", func() bool { return first.stats().Revocations == entries })

	s := first.sibling()
	packed, err := s.Registry.PackedRevocationList(t.Context(), registry.FullList)
	s.ok(err)
	s.is("the text that is held", len(packed.Body), 0)
	whole, err := s.Registry.RevocationList(t.Context(), registry.FullList)
	s.ok(err)
	stream, err := http.Get(s.URL + "/v1/revocations/stream")
	s.ok(err)
	defer stream.Body.Close()
	lines := bufio.NewReader(stream.Body)
	var event []byte
	for range 2 {
		event, err = lines.ReadBytes('\n')
		s.ok(err)
	}
	keys, err := aip.ParseKeySet(s.do("GET /v1/jwks", "", nil).body)
	s.ok(err)
	for i, document := range [][]byte{whole.Body, bytes.TrimPrefix(event, []byte("data: ")),
		s.do("GET /v1/revocations", "", nil, "Accept-Encoding", "identity").want(200).body} {
		list, err := aip.Trust{Keys: keys}.VerifyList(document, s.Now())
		s.ok(err)
		s.is(fmt.Sprint("the entries of copy ", i), len(list.Agents), entries)
	}

	state := verifier.WithStateFile(filepath.Join(t.TempDir(), "state"))
	for _, from := range []string{"the registry", "its file"} {
		var observed int
		v, err := verifier.New(t.Context(), s.URL, toolsURL, state, verifier.WithPollingOnly(),
			verifier.WithObserver(func(l *aip.List) { observed = max(observed, len(l.Agents)) }))
		s.ok(err)
		_, err = v.VerifyToken(t.Context(), token)
		s.ok(v.Close())
		s.is("a verifier that starts from "+from, []any{observed, errors.Is(err, aip.AgentRevoked)}, []any{entries, true})
		s.Stop()
	}
}
