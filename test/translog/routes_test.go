package translog_test

import (
	"bytes"
	"net/http"
	"strings"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestRoutes(t *testing.T) {
	t.Parallel()
	r := newRegistry(t)
	register(t, r, "bot")
	addEvents(t, r, "s", int(260-settle(t, r)))
	settle(t, r)
	reader := must(admin(r).CreateCredential(t.Context(), api.Grant{Name: "monitor", Role: api.RoleReader})).Secret
	if size := settle(t, r); size != 261 {
		t.Fatalf("the log has %d entries", size)
	}
	tile := r.URL + "/v1/log/tile/"

	t.Run("tiles", func(t *testing.T) {
		for path, hashes := range map[string]int{"0/000": 256, "0/000.p/1": 1, "0/000.p/255": 255, "0/001.p/5": 5, "1/000.p/1": 1} {
			response, body := get(tile+path, "")
			if h := response.Header; response.StatusCode != http.StatusOK || len(body) != 32*hashes ||
				h.Get("Content-Type") != "application/octet-stream" || !strings.HasPrefix(h.Get("Cache-Control"), "public") {
				t.Errorf("%s: %d with %d bytes and %v", path, response.StatusCode, len(body), h)
			}
		}
		response, _ := get(r.URL+"/v1/log/checkpoint", "")
		if h := response.Header; h.Get("Content-Type") != "text/plain; charset=utf-8" || h.Get("Cache-Control") != "no-store" {
			t.Errorf("the checkpoint has %v", h)
		}
	})
	t.Run("entries are compressed, private, and without details", func(t *testing.T) {
		response, body := get(tile+"entries/000", reader)
		if !response.Uncompressed || response.Header.Get("Cache-Control") != "no-store" || bytes.Count(body, []byte(`"seq"`)) != 256 || bytes.Contains(body, []byte("127.0.0.1")) {
			t.Errorf("got %v and %.300q", response, body)
		}
	})
	t.Run("404s are not cached", func(t *testing.T) {
		for _, path := range []string{"", "0", "0/0", "0/001", "0/001.p/6", "0/002.p/1", "0/000.p/0", "0/000.p/256", "0/x000/000", "00/000", "0/000/", "1/000", "1/000.p/2",
			"2/000.p/1", "63/000", "8/0/000", "0/x999/x999/x999/x999/x999/x999/999", "entries/001", "entries/001.p/6", "entries/x035/x184/x372/x088/831", "entries/", "entries/0/000"} {
			if response, body := get(tile+path, reader); response.StatusCode != http.StatusNotFound || response.Header.Get("Cache-Control") != "no-store" {
				t.Errorf("%s: %d, %s", path, response.StatusCode, body)
			}
		}
	})
	t.Run("no spelling of the open route reaches the entries", func(t *testing.T) {
		for _, path := range []string{"entries/000", "entries/001.p/5", "%65ntries/000", "entries%2F000", "entries%2f000", "%2565ntries/000", "Entries/000", "/entries/000", "./entries/000",
			"0/../entries/000", "0/%2e%2e/entries/000", "../tile/entries/000", "entries;x/000", "entries%5C000", "data/000", "%64ata/000", "data/001.p/5", "8/data/000", "-1/000"} {
			if response, body := get(tile+path, ""); response.StatusCode != http.StatusUnauthorized && response.StatusCode != http.StatusNotFound {
				t.Errorf("%s: %d, %.100q", path, response.StatusCode, body)
			}
		}
	})
	t.Run("proofs", func(t *testing.T) {
		for path, code := range map[string]string{"nobody/proof": "agent_not_found", "bot/proof?aid_sha256=" + strings.Repeat("A", 64): "aid_not_logged", "bot/proof?aid_sha256=ab": "64 hex digits"} {
			if response, body := get(r.URL+"/v1/agents/"+path, ""); response.StatusCode/100 != 4 || !bytes.Contains(body, []byte(code)) {
				t.Errorf("%s: %d, %s", path, response.StatusCode, body)
			}
		}
	})
	t.Run("private reads", func(t *testing.T) {
		private := r.Sibling(t, func(o *registrytest.Options) { o.Web.PrivateReads = true }).URL
		for _, path := range []string{"/v1/log/checkpoint", "/v1/log/tile/0/000", "/v1/agents/bot/proof"} {
			refused, _ := get(private+path, "")
			served, _ := get(private+path, reader)
			if refused.StatusCode != http.StatusUnauthorized || served.StatusCode != http.StatusOK || served.Header.Get("Cache-Control") != "no-store" {
				t.Errorf("%s: %d, and for a reader %v", path, refused.StatusCode, served)
			}
		}
		if response, _ := get(private+"/v1/log/key", ""); response.StatusCode != http.StatusOK {
			t.Errorf("the key: %d", response.StatusCode)
		}
	})
}
