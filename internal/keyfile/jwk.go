package keyfile

import (
	"crypto"
	"encoding/json"
	"errors"
	"slices"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
)

// jwk is a JWK, or a set of them.
type jwk struct {
	jose.JWK
	D    *string `json:"d"`
	K    *string `json:"k"`
	Keys []jwk   `json:"keys"`

	// What a cloud's tools put around a key.
	GooglePEM json.RawMessage `json:"pem"`
	AzureKey  json.RawMessage `json:"key"`
}

func (j jwk) private() bool {
	return j.D != nil || j.K != nil || slices.ContainsFunc(j.Keys, jwk.private)
}

// only returns the one key of j, if it is of a supported algorithm.
func (j jwk) only() (jwk, error) {
	switch {
	case len(j.Keys) > 1 || (len(j.Keys) == 1 && j.Kty != ""):
		return j, errSeveral
	case len(j.Keys) == 1:
		return j.Keys[0].only()
	case j.Kty == "" && j.GooglePEM != nil:
		return j, errors.New(`the JSON is not a JWK: take the key out of it with jq -r .pem FILE`)
	case (j.Kty == "" && j.AzureKey != nil) || j.Kty == "EC-HSM":
		return j, errors.New(`the JSON is not a JWK: from Azure Key Vault, save the key with az keyvault key download --encoding PEM`)
	case j.Kty == "":
		return j, errors.New(`the JSON is not a JWK: it has no "kty"`)
	case j.Kty == "RSA":
		return j, unsupported("RSA")
	case j.Kty == "oct":
		return j, unsupported("symmetric")
	case slices.Contains([]string{"secp256k1", "P-521", "X25519", "X448", "Ed448"}, j.Crv):
		return j, unsupported(j.Crv)
	case !slices.Contains([]string{"OKP Ed25519", "EC P-256", "EC P-384"}, j.Kty+" "+j.Crv):
		return j, errors.New(`the JWK's "kty" and "crv" must be exactly OKP and Ed25519, or EC and P-256 or P-384`)
	}
	return j, nil
}

func decodeJWK(text []byte) (jwk, error) {
	var key jwk
	if strictjson.DecodeOpen(text, &key) != nil { // its error may quote a part of the text
		return key, errors.New("the JWK is not well-formed JSON with each member given once, as a string: export it again")
	}
	return key, nil
}

func publicFromJWK(text []byte) (jose.PublicKey, error) {
	key, err := decodeJWK(text)
	if err != nil {
		return jose.PublicKey{}, err
	}
	if key.private() {
		return jose.PublicKey{}, ErrPrivateKey
	}
	if key, err = key.only(); err != nil {
		return jose.PublicKey{}, err
	}
	return key.PublicKey()
}

func privateFromJWK(text []byte) (crypto.Signer, error) {
	key, err := decodeJWK(text)
	if err != nil {
		return nil, err
	}
	if key, err = key.only(); err != nil {
		return nil, err
	}
	if key.D == nil {
		return nil, ErrPublicKey
	}
	return key.PrivateKey(*key.D)
}
