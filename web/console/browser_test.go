package console_test

import (
	"context"
	"crypto/ed25519"
	"errors"
	"html"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestMain(m *testing.M) {
	code := registrytest.Main(m)
	hsmtest.Cleanup()
	os.Exit(code)
}

// must is for steps that a test relies on, and does not examine.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A site is a registry with an admin's API client.
type site struct {
	*registrytest.Replica
	t   *testing.T
	api *client.Client
}

func newSite(t *testing.T, options ...func(*registrytest.Options)) *site {
	t.Parallel()
	r := registrytest.New(t, options...)
	return &site{r, t, must(client.New(r.URL, client.WithCredential(r.Admin), client.WithPublicURL(r.Options.Registry.PublicURL)))}
}

func (s *site) register(id string, description aip.Description, capabilities ...string) {
	_, key, _ := ed25519.GenerateKey(nil)
	public := must(strictjson.Marshal(must(jose.NewPublicKey(key.Public())).PEM()))
	must(s.api.Register(s.t.Context(), api.Registration{AgentID: id, PublicKey: public, Description: description, Capabilities: capabilities}, nil))
}

func (s *site) credential(grant api.Grant) *api.Credential {
	return must(s.api.CreateCredential(s.t.Context(), grant))
}

func (s *site) wantStatus(id string, want api.AgentStatus) {
	s.t.Helper()
	if got := must(s.Registry.Agent(s.t.Context(), id)).Status; got != want {
		s.t.Fatalf("%s is %s, want %s", id, got, want)
	}
}

func (s *site) kids(purpose aip.Purpose, status aip.KeyStatus) (kids []string) {
	for _, key := range must(s.Registry.Keys(s.t.Context())) {
		if key.Purpose == purpose && key.Status == status {
			kids = append(kids, key.Kid)
		}
	}
	return kids
}

func (s *site) database() *pgx.Conn {
	conn := must(pgx.Connect(s.t.Context(), s.Options.DatabaseURL))
	s.t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

// A browser keeps cookies and follows redirects, and runs no script.
type browser struct {
	t      *testing.T
	base   string
	client *http.Client
	header http.Header
}

func newBrowser(t *testing.T, base string) *browser {
	return &browser{t, base, &http.Client{Jar: must(cookiejar.New(nil))}, http.Header{}}
}

func (s *site) signIn(secret string) *browser {
	s.t.Helper()
	b := newBrowser(s.t, s.URL)
	b.post("/console/sign-in", "secret", secret).want(200, "<h1>Overview")
	return b
}

type response struct {
	*http.Response
	b    *browser
	body string
}

func (b *browser) send(method, address, body string) response {
	req := must(http.NewRequestWithContext(b.t.Context(), method, address, strings.NewReader(body)))
	req.Header = b.header.Clone()
	resp := must(b.client.Do(req))
	defer resp.Body.Close()
	return response{resp, b, string(must(io.ReadAll(resp.Body)))}
}

func (b *browser) get(path string) response { return b.send(http.MethodGet, b.base+path, "") }

func (b *browser) post(path string, pairs ...string) response {
	form := url.Values{}
	for pair := range slices.Chunk(pairs, 2) {
		form.Set(pair[0], pair[1])
	}
	return b.send(http.MethodPost, b.base+path, form.Encode())
}

func (r response) want(status int, texts ...string) response {
	r.b.t.Helper()
	if r.StatusCode != status {
		r.b.t.Fatalf("%s: status %d, want %d:\n%s", r.Request.URL, r.StatusCode, status, r.body)
	}
	for _, text := range texts {
		if !strings.Contains(r.body, text) {
			r.b.t.Fatalf("%s lacks %q:\n%s", r.Request.URL, text, r.body)
		}
	}
	return r
}

func (r response) lacks(texts ...string) response {
	r.b.t.Helper()
	for _, text := range texts {
		if strings.Contains(r.body, text) {
			r.b.t.Fatalf("%s holds %q:\n%s", r.Request.URL, text, r.body)
		}
	}
	return r
}

// all returns the pattern's group at each match.
func (r response) all(pattern string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(r.body, -1) {
		found = append(found, html.UnescapeString(match[1]))
	}
	return found
}

// click follows the link with that attribute.
func (r response) click(attribute string) response {
	r.b.t.Helper()
	href := r.want(200, attribute).all(attribute + ` href="([^"]*)"`)[0]
	return r.b.send(http.MethodGet, must(r.Request.URL.Parse(href)).String(), "")
}

// confirm posts a confirmation page as it was shown.
func (r response) confirm(pairs ...string) response {
	r.b.t.Helper()
	state := r.want(r.StatusCode, `id="confirm"`).all(`name="state" value="([^"]*)"`)[0]
	return r.b.post(strings.TrimPrefix(r.Request.URL.String(), r.b.base), append(pairs, "state", state)...)
}

// await loads a page until it holds the text.
func (b *browser) await(path, text string) (r response) {
	b.t.Helper()
	harness.Eventually(b.t, text, func() error {
		if r = b.get(path); !strings.Contains(r.body, text) {
			return errors.New(r.body)
		}
		return nil
	})
	return r
}
