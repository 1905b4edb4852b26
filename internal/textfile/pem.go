package textfile

import "regexp"

var (
	pemIndent = regexp.MustCompile(`(?m)^[ \t\x{feff}]+`)
	pemJoint  = regexp.MustCompile(`-----[ \t\x{feff}]*-----BEGIN `)
)

// ReadPEM is Read for certificates and TLS keys. encoding/pem silently skips a block that does not start
// its line, as in text copied from YAML, or joined from files with byte-order marks or no final line end.
func ReadPEM(path string) ([]byte, error) {
	text, err := Read(path)
	return pemJoint.ReplaceAllLiteral(pemIndent.ReplaceAllLiteral(text, nil), []byte("-----\n-----BEGIN ")), err
}
