package peac

import (
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
)

func TestNoOtherSignatureOfARequestPassesLater(t *testing.T) {
	for name, addFirst := range map[string]func(*scene){
		"an attestation": func(s *scene) { s.sign() },
		"a signature": func(s *scene) {
			h := s.request.Header
			input, value := h.Get("Signature-Input"), h.Get("Signature")
			s.signPlain(`;nonce="first"`, authority)
			h.Add("Signature-Input", "second"+input)
			h.Add("Signature", "second"+value)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(aip.Ed25519)
			s.signPlain("", authority)
			alone := s.request.Header.Clone()
			addFirst(s)
			s.expect(t, "")
			s.request.Header = alone
			s.expect(t, BindingStale)
		})
	}
}

func TestATokensProofDoesNotOutliveItsNonce(t *testing.T) {
	for _, after := range []time.Duration{0, time.Minute, 61 * time.Second, 4 * time.Minute} {
		s := newScene(aip.Ed25519)
		proof := must(aip.NewDPoP(s.signer.Key, s.request.Method, s.request.URL, "token", noon))
		_, nonce, err := aip.DPoP{Proof: proof, Method: s.request.Method, URL: s.request.URL}.Verify("token", noon)
		wantCode(t, err, "")
		s.sign().edit(func(a *Attestation) {
			a.Evidence.Proof = &Proof{Method: DPoP, KeyID: a.Evidence.Proof.KeyID, DPoPProof: proof}
		})
		s.expect(t, "")
		s.spent[nonce.ID], s.now = nonce.Expires, noon.Add(after) // as the check of a token spends it
		s.expect(t, BindingStale)
	}
}

// The key history is not signed, and a rotation always issues an AID.
func TestTheAIDBoundsADeprecatedKey(t *testing.T) {
	for name, change := range map[string]func(*aip.AID){
		"issued over an hour ago": func(aid *aip.AID) { aid.IssuedAt = noon.Add(-KeyGrace) },
		"never issued again":      func(aid *aip.AID) { aid.Revision = 1 },
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(aip.Ed25519)
			s.agent.Keys[0].Status, s.agent.Keys[0].DeprecatedAt = aip.StatusDeprecated, noon.AddDate(1, 0, 0)
			s.agent.AID.PublicKey = "another"
			change(s.agent.AID)
			s.sign().expect(t, KeyExpired)
		})
	}
}

// Each component would parse it again, before the signature is checked.
func TestAHugeValueIsNotTakenApart(t *testing.T) {
	padding := strings.Repeat("x", 17<<10)
	for _, line := range []string{`"example";key="a": 1`, `"@query-param";name="a": 1`} {
		s := newScene(aip.Ed25519)
		s.request.URL += "&a=1&" + padding
		s.request.Header.Set("Example", "a=1, "+padding)
		s.signPlain("", authority, line)
		s.expect(t, BindingMismatch)
	}
}
