package agents_test

import (
	"bytes"
	"encoding/asn1"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/hsmtest"
)

// The request spells its text and numbers one way, and RFC 8785 another. In UTF-16 order, the emoji comes before U+FB33.
const (
	awkwardMembers = `"name":"Zo\u00eb \ud83e\udd16 \u003c&>","capabilities":["b.\u00e9","a"],
		"metadata":{"\ufb33":1.0,"\ud83d\ude00":[1e21,1E-7,-0,0.50],"\u00e9":"\u2028\t\u001F\u007f\/\"","revision":null}`
	awkwardCanonical = `{"agent_id":%q,"capabilities":["b.é","a"],"expires_at":%q,"issued_at":%q,"issuer":"registry.test","key_algorithm":"ecdsa-p256",` +
		`"metadata":{"revision":null,"é":"` + "\u2028" + `\t\u001f` + "\x7f" + `/\"","😀":[1e+21,1e-7,0,0.5],"` + "\ufb33" + `":1},` +
		`"name":"Zoë 🤖 <&>","public_key":%q,"registry_key_id":%q,"revision":1}`
)

// The signed bytes are written out above, and the key is built from the JWKS, so that no code of the registry's takes part.
func TestOpenSSLVerifiesAIDs(t *testing.T) {
	t.Parallel()
	config := hsmtest.Token(t)
	token, err := hsm.OpenToken(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = token.Close() })
	for _, signer := range []string{"software", "pkcs11"} {
		for _, algorithm := range []aip.Algorithm{aip.Ed25519, aip.P256} {
			t.Run(signer+" "+string(algorithm), func(t *testing.T) {
				t.Parallel()
				r := coretest.New(t, func(o *coretest.Options) {
					o.Token = token
					o.Signer = signer
					o.RootAlgorithm = algorithm
				})
				keys, err := r.Keys(t.Context())
				r.OK(err)
				r.Is("the root's signer and algorithm", []any{keys[0].Signer, keys[0].Algorithm}, []any{signer, algorithm})
				aid := awkwardAID(r, "first", shortCoordinate())
				r.Is("verified", opensslVerifies(r, aid, aid.signed), true)
				r.Is("verified when changed", opensslVerifies(r, aid, strings.Replace(aid.signed, "ë", "e", 1)), false)
				if algorithm != aip.P256 {
					return
				}
				// One signature in 128 has a half that starts with a zero byte.
				for i := 0; aid.Signature[0] != 0 && aid.Signature[32] != 0; i++ {
					if i == 5000 {
						t.Fatal("no signature has a leading zero byte")
					}
					aid = awkwardAID(r, fmt.Sprint("agent-", i), coretest.NewHolder("", aip.P256))
				}
				r.Is("verified with a leading zero", opensslVerifies(r, aid, aid.signed), true)
			})
		}
	}
}

// shortCoordinate returns a P-256 key whose x starts with a zero byte.
func shortCoordinate() coretest.Holder {
	for {
		h := coretest.NewHolder("", aip.P256)
		if der := h.Public.DER(); der[len(der)-64] == 0 {
			return h
		}
	}
}

type foreignAID struct {
	IssuedAt  string `json:"issued_at"`
	ExpiresAt string `json:"expires_at"`
	Kid       string `json:"registry_key_id"`
	Signature []byte `json:"registry_signature"`
	signed    string
}

func awkwardAID(r *coretest.Replica, id string, h coretest.Holder) foreignAID {
	jwk, _ := json.Marshal(h.Public.JWK())
	var req api.Registration
	r.OK(strictjson.Decode(fmt.Appendf(nil, `{"agent_id":%q,"public_key":%s,%s}`, id, jwk, awkwardMembers), &req))
	record, _, err := r.Register(r.T.Context(), r.Admin, req)
	r.OK(err)
	var aid foreignAID
	r.OK(json.Unmarshal(record.AID, &aid))
	if len(aid.Signature) != 64 || len(record.PublicKey.X) != 43 {
		r.T.Fatalf("the signature has %d bytes, and x is %q", len(aid.Signature), record.PublicKey.X)
	}
	aid.signed = fmt.Sprintf(awkwardCanonical, id, aid.ExpiresAt, aid.IssuedAt, h.Public.PEM(), aid.Kid)
	return aid
}

func opensslVerifies(r *coretest.Replica, aid foreignAID, signed string) bool {
	type jwk struct{ Kid, Crv, X, Y string }
	document, err := r.JWKS("")
	r.OK(err)
	var jwks struct{ Keys []jwk }
	r.OK(json.Unmarshal(document.Body, &jwks))
	root := jwks.Keys[slices.IndexFunc(jwks.Keys, func(key jwk) bool { return key.Kid == aid.Kid })]
	prefix, _ := hex.DecodeString(map[string]string{"Ed25519": "302a300506032b6570032100", "P-256": "3059301306072a8648ce3d020106082a8648ce3d03010703420004"}[root.Crv])
	x, _ := base64.RawURLEncoding.DecodeString(root.X)
	y, _ := base64.RawURLEncoding.DecodeString(root.Y)
	cmd := exec.Command("openssl", "pkeyutl", "-verify", "-pubin", "-keyform", "DER", "-inkey", "key", "-rawin", "-in", "signed", "-sigfile", "signature")
	signature := aid.Signature
	if root.Crv == "P-256" {
		signature, _ = asn1.Marshal([]*big.Int{new(big.Int).SetBytes(signature[:32]), new(big.Int).SetBytes(signature[32:])})
		cmd.Args = append(cmd.Args, "-digest", "sha256")
	}
	cmd.Dir = r.T.TempDir()
	for name, data := range map[string][]byte{"key": slices.Concat(prefix, x, y), "signed": []byte(signed), "signature": signature} {
		r.OK(os.WriteFile(filepath.Join(cmd.Dir, name), data, 0o600))
	}
	out, err := cmd.CombinedOutput()
	if err != nil && !bytes.Contains(out, []byte("Signature Verification Failure")) {
		r.T.Fatalf("openssl: %v\n%s", err, out)
	}
	return err == nil
}
