package web

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"net/http"
	"net/url"
	"strings"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/protocol/peac"
)

// peacRequest reads a publisher's account of a request.
func peacRequest(body api.PEACVerify) (r peac.Request, err error) {
	in := body.Request
	r = peac.Request{Method: in.Method, URL: in.URL, Header: http.Header{}, Attestation: body.Attestation, Issuer: body.Context.Issuer, Nonce: body.Context.Nonce}
	var text string
	if strictjson.Unmarshal(body.Attestation, &text) == nil { // the header's value, or null
		r.Attestation = []byte(text)
	}
	for name, value := range in.Headers {
		lines, key := make([]string, 1), http.CanonicalHeaderKey(name)
		if string(value) == "null" || (strictjson.Unmarshal(value, &lines[0]) != nil && strictjson.Unmarshal(value, &lines) != nil) {
			return r, invalid("in request.headers, %.64q must be a string, or an array of strings", name)
		}
		if _, twice := r.Header[key]; twice {
			return r, invalid("in request.headers, %.64q appears in two spellings: give its lines as one array", key)
		}
		r.Header[key] = lines
	}
	if r.Body, err = anyBase64(in.BodyBase64); err != nil {
		return r, invalid("request.body_base64 is not base64")
	}
	if in.BodySHA256 != "" {
		if r.BodySHA256, err = hex.DecodeString(in.BodySHA256); err != nil || len(r.BodySHA256) != 32 {
			r.BodySHA256, err = anyBase64(in.BodySHA256)
		}
		if err != nil || len(r.BodySHA256) != 32 {
			return r, invalid("request.body_sha256 must be 32 bytes, in base64url or hex")
		}
	}
	if in.ClientCertificate != "" {
		if r.Certificate, err = parseCertificate(in.ClientCertificate); err != nil {
			return r, invalid("request.client_certificate must be an X.509 certificate, in PEM or base64 DER")
		}
	}
	return r, nil
}

var toURLAlphabet = strings.NewReplacer("+", "-", "/", "_")

func anyBase64(text string) ([]byte, error) {
	return base64.RawURLEncoding.DecodeString(toURLAlphabet.Replace(strings.TrimRight(text, "=\r\n")))
}

func parseCertificate(text string) (*x509.Certificate, error) {
	text, err := url.PathUnescape(text)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode([]byte(text)); block != nil {
		return x509.ParseCertificate(block.Bytes)
	}
	der, err := anyBase64(strings.Trim(text, ":")) // RFC 9440 puts it between colons
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}
