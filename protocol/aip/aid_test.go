package aip

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"
	"time"
)

func sampleAID() AID {
	return AID{
		AgentID: "Ann", PublicKey: agentKey.Public.PEM(), KeyAlgorithm: Ed25519, Capabilities: []string{"repos.get"},
		IssuedAt: noon, ExpiresAt: noon.Add(time.Hour), Issuer: "example.com", Revision: 2,
		Description: Description{Name: `<é> "revision":`, Metadata: json.RawMessage(`{"revision": 9007199254740992, "a": 1.0}`)},
	}
}

func TestAIDSignatureCoversTheCanonicalForm(t *testing.T) {
	front := `{"agent_id":"Ann","capabilities":["repos.get"],"expires_at":"2030-01-31T13:00:00Z","issued_at":"2030-01-31T12:00:00Z",` +
		`"issuer":"example.com","key_algorithm":"ed25519","metadata":{"a":1,"revision":9007199254740992},"name":"<é> \"revision\":",` +
		`"public_key":"` + strings.ReplaceAll(agentKey.Public.PEM(), "\n", `\n`) + `","registry_key_id":"` + rootKey.Public.Thumbprint() + `",`
	signature := ed25519.Sign(rootKey.private.(ed25519.PrivateKey), []byte(front+`"revision":2}`))
	want := front + `"registry_signature":"` + base64.StdEncoding.EncodeToString(signature) + `","revision":2}`
	if got := must(sampleAID().Sign(rootKey.Signer)); string(got) != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestVerifyAID(t *testing.T) {
	document := must(sampleAID().Sign(rootKey.Signer))
	indented := bytes.NewBufferString("\ufeff")
	if err := json.Indent(indented, document, "", "\t"); err != nil || must(HashAID(indented.Bytes())) != must(HashAID(document)) {
		t.Errorf("indenting changes the hash (%v)", err)
	}
	for name, c := range map[string]struct {
		document []byte
		want     error
	}{
		"indented":        {indented.Bytes(), nil},
		"changed":         {edited(document, "repos.get", "repos.*"), SignatureInvalid},
		"added member":    {edited(document, "{", `{"admin":true,`), SignatureInvalid},
		"repeated member": {edited(document, "{", `{"agent_id":"root",`), SignatureInvalid},
		"rounded number":  {edited(document, "9007199254740992", "9007199254740993"), SignatureInvalid},
		"line break":      {edited(document, `"registry_signature":"`, `"registry_signature":"\n`), SignatureInvalid},
		"unsigned":        {edited(document, "registry_signature", "x"), SignatureInvalid},
		"token key":       {must(sampleAID().Sign(tokenKey.Signer)), SignatureInvalid},
		"self-signed":     {must(sampleAID().Sign(agentKey.Signer)), KeyUnknown},
		"null":            {[]byte("null"), SignatureInvalid},
	} {
		_, err := trusting().VerifyAID(c.document, noon)
		wantError(t, name, err, c.want)
	}

	current := revoked(SupersededAIDs, "ann")
	current.BelowRevision = 2
	for r, want := range map[Revocation]error{
		current:                        AIDExpired,
		revoked(SupersededAIDs, "ANN"): AIDSuperseded,
		revoked(RevokedAgents, "ann"):  AgentRevoked,
		revoked(RevokedAgentKeys, agentKey.Public.Thumbprint()): KeyRevoked,
		revoked(RevokedKeys, rootKey.Public.Thumbprint()):       KeyRevoked,
	} {
		_, err := trusting(r).VerifyAID(document, noon.Add(time.Hour))
		wantError(t, string(r.List), err, want)
	}
}

// Only the signed document passes, however it is spelled.
func FuzzVerifyAID(f *testing.F) {
	signed := must(sampleAID().Sign(rootKey.Signer))
	f.Add(signed)
	f.Add(edited(signed, `"a":1`, `"\u0061": 1e0`))
	f.Fuzz(func(t *testing.T, document []byte) {
		if _, err := trusting().VerifyAID(document, noon); err == nil && must(HashAID(document)) != must(HashAID(signed)) {
			t.Fatalf("%s passed", document)
		}
	})
}
