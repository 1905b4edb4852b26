package store

import (
	"testing"
	"time"

	"github.com/agentroot/agentroot/test/pgtest"
)

func TestCertificatesAreRecordedUpToTheBound(t *testing.T) {
	s := openStore(t, pgtest.URL(t))
	for i := range MaxCertificates + 1 {
		recorded, err := s.RecordCertificate(t.Context(), Certificate{Serial: []byte{byte(i >> 8), byte(i)}, AgentID: "Bot", ExpiresAt: time.Now().Add(time.Hour)})
		must(t, err)
		if recorded != (i < MaxCertificates) {
			t.Fatalf("certificate %d: recorded is %v", i, recorded)
		}
	}
}
