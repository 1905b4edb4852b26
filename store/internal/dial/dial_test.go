package dial

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"
)

// A password that was not encoded ends up in any part of the URL. No connection leaves the test.
func FuzzNoErrorShowsThePassword(f *testing.F) {
	for _, odd := range []string{"", "%", "%zz", "%40", "@", "/", "?", "#", " ", "'", "&", "=", ",", ":", "\\", "\n", "@/", "/@", "?=", "[", "@,"} {
		f.Add(odd)
	}
	f.Fuzz(func(t *testing.T, odd string) {
		password := "sesame" + odd + "sesame"
		for _, url := range []string{
			"postgres://user:" + password + "@db.invalid/registry",
			"postgres://user:1" + password + "@db.invalid:5432/registry?sslmode=wrong",
			"postgres://user@db.invalid/registry?password=" + password,
			"host=db.invalid password=" + password + " user=user",
			"host=db.invalid user= password=" + password,
			"host=db.invalid dbname= password=" + password,
			"postgres://user@db.invalid/registry&password=" + password,
			" postgres://user:" + password + "@db.invalid/registry?sslmode=disable",
			"db.invalid://user:" + password + "@db.invalid",
		} {
			config, err := Parse(url)
			if err == nil {
				config.ConnConfig.LookupFunc = func(_ context.Context, host string) ([]string, error) {
					return nil, &net.DNSError{Name: host, Err: "no such host"}
				}
				config.ConnConfig.DialFunc = func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("refused") }
				_, err = Connect(t.Context(), config)
			}
			if err == nil || strings.Contains(err.Error(), "sesame") {
				t.Errorf("%q: %v", url, err)
			}
		}
	})
}
