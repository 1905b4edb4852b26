package keyfile

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"regexp"

	"github.com/agentroot/agentroot/internal/textfile"
)

// ReadCertificates returns a file as PEM from which encoding/pem reads at least one certificate. The file may be DER,
// or PEM that has lost its line breaks, or either in base64 as in a kubeconfig.
func ReadCertificates(path string) ([]byte, error) { return textfile.ReadAs(path, DecodeCertificates) }

// DecodeCertificates is ReadCertificates for a file's content.
func DecodeCertificates(data []byte) ([]byte, error) {
	if der := asDER(data); der != nil {
		return certificatesAsPEM(der)
	}
	if bytes.HasPrefix(data, javaKeyStoreMagic) {
		return nil, errJavaKeyStore
	}
	text, err := textfile.Decode(data)
	if errors.Is(err, textfile.ErrNotUTF8) { // only a comment can be in a code page
		text, err = textfile.Decode(bytes.ToValidUTF8(data, []byte("?")))
	}
	if err != nil || len(bytes.TrimSpace(text)) == 0 {
		return text, err
	}
	// Sound PEM stays as it is, since two trust rules' CAs are compared as text.
	if text = textfile.TidyPEM(text); isSoundPEM(text) {
		return text, nil
	}
	if inner, ok := decodeBase64(text); ok && (asDER(inner) != nil || bytes.Contains(inner, pemBegin)) {
		return DecodeCertificates(inner)
	}
	return mendPEM(text)
}

var (
	certificateBegin = []byte("-----BEGIN CERTIFICATE-----")
	certificateBlock = regexp.MustCompile(`-----BEGIN CERTIFICATE-----([^-]*)-----END CERTIFICATE-----`)

	errNoCertificate = errors.New("it holds no PEM certificate, and is not one in DER: give the certificate, and not its key")
	errRequest       = errors.New("it is a certificate signing request (CSR): give the certificate that was issued for it")
)

// isSoundPEM reports whether text has a certificate, and none that encoding/pem would silently skip.
func isSoundPEM(text []byte) bool {
	blocks := 0
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			blocks++
		}
	}
	return blocks == bytes.Count(text, certificateBegin) && x509.NewCertPool().AppendCertsFromPEM(text)
}

// mendPEM writes the certificates in text again. It passes over a damaged one, as TLS libraries do.
func mendPEM(text []byte) ([]byte, error) {
	var mended []byte
	for _, match := range certificateBlock.FindAllSubmatch(text, -1) {
		if der, ok := decodeBase64(match[1]); ok {
			block, _ := certificatesAsPEM(der)
			mended = append(mended, block...)
		}
	}
	switch {
	case mended != nil:
		return mended, nil
	case bytes.Contains(text, certificateBegin):
		return nil, errors.New("its certificate is damaged or cut short: copy the whole file again, unchanged")
	case bytes.Contains(text, []byte("-----BEGIN PKCS7-----")):
		return nil, inPEM.bundle()
	case bytes.Contains(text, []byte("-----BEGIN TRUSTED CERTIFICATE-----")):
		return nil, errors.New("its certificate has openssl's trust settings: drop them with openssl x509 -in FILE")
	case bytes.Contains(text, []byte("CERTIFICATE REQUEST-----")):
		return nil, errRequest
	}
	return nil, errNoCertificate
}

func certificatesAsPEM(der []byte) (text []byte, err error) {
	certificates, err := x509.ParseCertificates(der)
	if err != nil {
		if _, err := x509.ParseCertificateRequest(der); err == nil {
			return nil, errRequest
		}
		return nil, cmp.Or(otherDER(der), errNoCertificate)
	}
	for _, certificate := range certificates {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw})...)
	}
	return text, nil
}
