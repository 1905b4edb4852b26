package keyfile

import (
	"bytes"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"regexp"
	"strings"
)

var (
	errNoBlock = errors.New("there is no key in PEM here: give the whole file, with its BEGIN and END lines")

	pemBegin    = []byte("-----BEGIN ")
	puttyPrefix = []byte("PuTTY-User-Key-File")
	// The headers of openssl's traditional encryption, which are the only ones that a key has.
	pemHeaders = regexp.MustCompile(`Proc-Type:\s*4,ENCRYPTED(?:[\s\p{Zs}]|\\[rn])*DEK-Info:\s*([\w-]+,[[:xdigit:]]+)`)
)

// DecodePEM returns the one key in PEM text. Unlike encoding/pem, it does not depend on line breaks,
// which JSON, YAML and environment variables mangle, and it never skips a damaged block.
func DecodePEM(text []byte) (*pem.Block, error) {
	var key *pem.Block
	missing := errNoBlock
	for {
		_, rest, found := bytes.Cut(text, pemBegin)
		if !found {
			break
		}
		label, rest, _ := bytes.Cut(rest, []byte("-----"))
		body, rest, found := bytes.Cut(rest, []byte("-----END "+string(label)+"-----"))
		if text = rest; !found {
			return nil, errors.New("the PEM block has no matching END line: copy the whole file")
		}
		block := &pem.Block{Type: string(label)}
		switch other := otherPEM(block.Type); {
		case other != nil:
			missing = other
			continue
		case strings.HasPrefix(block.Type, "PGP "):
			return nil, errOpenPGP
		case strings.HasSuffix(block.Type, "PARAMETERS"):
			continue
		case key != nil:
			return nil, errSeveral
		}
		if bytes.IndexByte(body, ':') >= 0 {
			if match := pemHeaders.FindSubmatch(body); match != nil {
				block.Headers = map[string]string{"Proc-Type": "4,ENCRYPTED", "DEK-Info": string(match[1])}
				body = pemHeaders.ReplaceAll(body, nil)
			}
		}
		if block.Bytes, found = decodeBase64(body); !found {
			return nil, errors.New("the PEM block's base64 is damaged: copy the whole file again, unchanged")
		}
		key = block
	}
	if key == nil {
		return nil, missing
	}
	return key, nil
}

// decodeBase64 reads either alphabet, with or without padding, and skips spaces and escaped line breaks.
func decodeBase64(text []byte) ([]byte, bool) {
	digits := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == ' ' || c == '\t' || c == '\r' || c == '\n':
		case c == '\\' && i+1 < len(text) && (text[i+1] == 'n' || text[i+1] == 'r'),
			c == 0xc2 && i+1 < len(text) && text[i+1] == 0xa0: // the no-break space of text copied from a page
			i++
		case c == '-':
			digits = append(digits, '+')
		case c == '_':
			digits = append(digits, '/')
		default:
			digits = append(digits, c)
		}
	}
	data, err := base64.RawStdEncoding.AppendDecode(nil, bytes.TrimRight(digits, "="))
	return data, err == nil
}
