package main

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"slices"

	"github.com/labstack/echo/v4"

	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/load"
)

const (
	jwksPath = "/.well-known/jwks.json"
	listPath = "/v1/revocations"
)

// serveBare is the ceiling: echo with no middleware, no header but the type, and no timeouts.
func serveBare(address string) error {
	body, err := io.ReadAll(os.Stdin)
	if err != nil {
		return err
	}
	e := echo.New()
	e.GET(jwksPath, func(c echo.Context) error { return c.Blob(http.StatusOK, echo.MIMEApplicationJSON, body) })
	e.GET(listPath, func(c echo.Context) error { return c.NoContent(http.StatusNotModified) })
	return e.Start(address)
}

// bare starts serveBare in a process of its own.
func (b *bench) bare(body []byte) (address string) {
	self, err := os.Executable()
	b.check(err)
	address = harness.FreeAddress(b)
	cmd := exec.Command(self, "-bare", address)
	cmd.Stdin = bytes.NewReader(body)
	harness.Start(b, cmd).AwaitListener(b, address)
	return address
}

// static measures what proxies ask for all day, against a bare handler and nginx with the same bytes.
func (b *bench) static() {
	ours := b.newSubject("static", "--revocations-ttl", "3000d") // or the ETag could move during a round
	jwks, _ := ours.call("GET", jwksPath, "", nil)
	bare, nginx := b.bare(jwks), b.nginx(jwks)

	for _, work := range []struct {
		name, path string
		status     int
	}{{"JWKS fetches", jwksPath, http.StatusOK}, {"Revocation polls answered 304", listPath, http.StatusNotModified}} {
		measure := func(url string) func() float64 {
			return func() float64 {
				var headers []string
				if work.status == http.StatusNotModified {
					_, header := ours.call("GET", listPath, "", nil)
					headers = []string{"If-None-Match: " + header.Get("ETag")}
				}
				return b.load(url, clients, work.status, slices.Repeat([][]byte{load.Request("GET", work.path, "", headers...)}, 50_000)).PerSecond
			}
		}
		rates := inTurn(3*rounds, measure(ours.URL), measure(bare), measure(nginx))
		b.report(work.name, rates[0], rates[1], "/s", "bare echo", reach{least: 0.85})
		b.report("  beside nginx", rates[0], rates[2], "/s", "nginx", reach{})
	}
}

func (b *bench) nginx(jwks []byte) string {
	dir, address := b.TempDir(), harness.FreeAddress(b)
	config := fmt.Sprintf(`daemon off; worker_processes %d; pid nginx.pid; error_log stderr; events {}
		http { access_log off; keepalive_requests 1000000; default_type application/json;
			client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
			server { listen %s reuseport; location = %s { return 200 '%s'; } location = %s { return 304; } } }`,
		runtime.NumCPU(), address, jwksPath, jwks, listPath)
	harness.Start(b, exec.Command(systemProgram("nginx"), "-p", dir, "-e", "stderr", "-c", b.write(dir, "nginx.conf", []byte(config)))).AwaitListener(b, address)
	return address
}

func systemProgram(name string) string {
	if program, err := exec.LookPath(name); err == nil {
		return program
	}
	return "/usr/sbin/" + name // not on an ordinary user's PATH
}
