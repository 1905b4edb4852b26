package main

import (
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/agentroot/agentroot/internal/cli"
	"github.com/agentroot/agentroot/internal/keyfile"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/terminal"
	"github.com/agentroot/agentroot/internal/textfile"
	"github.com/agentroot/agentroot/protocol/peac"
)

const maxRequestBody = 256 << 20

// requestFlags describe an HTTP request, in curl's manner.
type requestFlags struct {
	Target      string   `arg:"" name:"url" help:"The request's URL."`
	Method      string   `short:"X" placeholder:"METHOD" help:"Default: GET, or POST with a body."`
	Header      []string `short:"H" sep:"none" placeholder:"'NAME: VALUE'" help:"A header, or @FILE with one on each line. Repeat it for each."`
	Body        string   `placeholder:"FILE" help:"The body, byte for byte; - for standard input."`
	Certificate string   `placeholder:"FILE" help:"For mtls: the client certificate, in PEM."`
	Issuer      string   `placeholder:"NAME" help:"The publisher's name in the receipt context. Default: the URL's origin."`
}

func (f requestFlags) read() (r peac.Request, err error) {
	target, _, _ := strings.Cut(f.Target, "#") // as curl does
	r = peac.Request{Method: f.Method, URL: target, Header: http.Header{}, Issuer: f.Issuer}
	switch {
	case peac.Origin(f.Target) == "":
		return r, cli.Usagef("the URL must be like https://publisher.example.com/path, percent-encoded, with no user")
	case f.Method != "":
	case f.Body != "":
		r.Method = http.MethodPost
	default:
		r.Method = http.MethodGet
	}
	for _, text := range f.Header {
		if path, ok := strings.CutPrefix(text, "@"); ok {
			file, err := textfile.Read(path)
			if err != nil {
				return r, err
			}
			text = string(file)
		}
		if err := addHeaders(r.Header, text); err != nil {
			return r, err
		}
	}
	if r.Body, err = readBody(f.Body); err != nil {
		return r, fmt.Errorf("--body: %w", err)
	}
	if f.Certificate != "" {
		r.Certificate, err = readCertificate(f.Certificate)
	}
	return r, err
}

// addHeaders reads lines, or what sign prints with --json. No error shows a value, which may be a secret.
func addHeaders(header http.Header, text string) error {
	add := func(name, value string) bool {
		value = strings.TrimSpace(value)
		header.Add(name, value)
		return httpguts.ValidHeaderFieldName(name) && httpguts.ValidHeaderFieldValue(value)
	}
	var object map[string]string
	if strictjson.Decode([]byte(text), &object) == nil && object != nil {
		for _, name := range slices.Sorted(maps.Keys(object)) {
			if !add(name, object[name]) {
				return cli.Usagef("--header: each member of the JSON must be a header's name, with a value of one line")
			}
		}
		return nil
	}
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		if name, value, ok := strings.Cut(line, ":"); !ok || !add(name, value) {
			return cli.Usagef("--header: line %d is not of the form 'Name: value'", i+1)
		}
	}
	return nil
}

func readBody(path string) (_ []byte, err error) {
	file := os.Stdin
	if path == "" {
		return nil, nil
	} else if path != "-" {
		if file, err = os.Open(path); err != nil {
			return nil, err
		}
		defer file.Close()
	}
	body, err := io.ReadAll(io.LimitReader(file, maxRequestBody+1))
	if len(body) > maxRequestBody {
		return nil, fmt.Errorf("%q is larger than 256 MiB", path)
	}
	return body, err
}

func readCertificate(path string) (*x509.Certificate, error) {
	text, err := keyfile.ReadCertificates(path)
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if certificate, err := x509.ParseCertificate(block.Bytes); err == nil {
			return certificate, nil
		}
	}
	return nil, fmt.Errorf("--certificate: %q holds no PEM certificate", path)
}

func guessContentType(body []byte) string {
	if json.Valid(body) {
		return "application/json"
	}
	return "application/octet-stream"
}

// printHeaders refuses a value that would not reach the publisher as it was signed.
func (a *app) printHeaders(header http.Header) error {
	object, text := map[string]string{}, ""
	for _, key := range slices.Sorted(maps.Keys(header)) {
		name, value := strings.Replace(key, "Peac-", "PEAC-", 1), strings.Join(header[key], ", ")
		if value == "" || terminal.Safe(value) != value {
			return cli.Usagef("--header: the value of %s must be printable text, and not empty", name)
		}
		object[name] = value
		text += name + ": " + value + "\n"
	}
	if a.JSON {
		return printJSON(object)
	}
	_, err := fmt.Print(text)
	return err
}
