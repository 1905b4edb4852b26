package console

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"html/template"
	"io/fs"
	"maps"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync"
	"time"

	"github.com/agentroot/agentroot/internal/terminal"
	"github.com/agentroot/agentroot/protocol/api"
)

const policy = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

//go:embed templates static
var files embed.FS

// templates holds each page with the layout and the other shared parts.
var templates = sync.OnceValue(func() map[string]*template.Template {
	shared := template.Must(template.New("").Funcs(template.FuncMap{
		"text": terminal.Safe, "prose": prose, "number": number, "count": count, "short": short, "asset": asset, "limits": limits,
	}).ParseFS(files, "templates/shared/*.html"))
	names, _ := fs.Glob(files, "templates/*.html")
	pages := map[string]*template.Template{}
	for _, name := range names {
		pages[strings.TrimSuffix(path.Base(name), ".html")] = template.Must(template.Must(shared.Clone()).ParseFS(files, name))
	}
	return pages
})

// A page is what a template sees. A handler fills the first group of fields.
type page struct {
	name           string
	Title, Section string
	Data           any

	Root, Version string
	User          *api.Credential
	Admin         bool
	Health        api.Health
	Query         url.Values
	Refusal       *refusal
	now           time.Time
}

type refusal struct {
	Status            int
	Detail, RequestID string
	Posted            bool
}

// With returns the page with other data, for a shared part.
func (p page) With(data any) page {
	p.Data = data
	return p
}

// Relative says how far t is from now.
func (p page) Relative(t time.Time) string { return relative(t, p.now) }

// At returns the query of this list at a cursor.
func (p page) At(cursor string) string {
	query := maps.Clone(p.Query)
	query.Del("done")
	query.Del("changed")
	query.Del("cursor")
	if cursor != "" {
		query.Set("cursor", cursor)
	}
	return "?" + query.Encode()
}

func (c *Console) show(r *Request, p page) error { return c.render(r, http.StatusOK, p) }

func (c *Console) render(r *Request, status int, p page) error {
	p.Root, p.Version, p.User, p.Admin, p.Query = r.root(), c.version, r.Actor.Credential, r.admin(), r.values
	p.Health, p.now = c.registry.Health(), c.now()
	var body bytes.Buffer
	if err := templates()[p.name].ExecuteTemplate(&body, "layout", p); err != nil {
		return err
	}
	header := r.Writer.Header()
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Security-Policy", policy)
	header.Set("Cross-Origin-Opener-Policy", "same-origin")
	header.Set("Referrer-Policy", "same-origin") // with no-referrer, a browser would post with Origin: null
	r.Writer.WriteHeader(status)
	_, err := body.WriteTo(r.Writer)
	return err
}

func (c *Console) now() time.Time { return c.registry.Config().Now().UTC() }

var titles = map[int]string{
	http.StatusForbidden:           "Not allowed",
	http.StatusNotFound:            "Not found",
	http.StatusConflict:            "Nothing was changed",
	http.StatusTooManyRequests:     "Too many requests",
	http.StatusInternalServerError: "Something went wrong",
	http.StatusServiceUnavailable:  "Unavailable for now",
}

// Fail shows a refusal with its remedy: on the form that was posted, if there is one.
func (c *Console) Fail(r *Request, status int, detail string) error {
	p := page{name: "refusal", Title: "Refused"}
	if r.form != nil {
		p = *r.form
	} else if title, ok := titles[status]; ok {
		p.Title = title
	}
	if status == http.StatusServiceUnavailable && !r.posted() && r.form == nil { // a refresh would empty a form
		r.Writer.Header().Set("Refresh", "5")
	}
	p.Refusal = &refusal{status, detail, r.ID, r.posted()}
	return c.render(r, status, p)
}

// asset returns the path of a static file, which changes with its content.
func asset(name string) (string, error) {
	content, err := files.ReadFile("static/" + name)
	sum := sha256.Sum256(content)
	return fmt.Sprintf("static/%s?v=%x", name, sum[:6]), err
}

func static(r *Request) error {
	content, err := files.ReadFile("static/" + r.Target)
	if err != nil {
		return errNoPage
	}
	header := r.Writer.Header()
	header.Set("Content-Security-Policy", policy)
	// During an upgrade, a page from one replica may ask another for a version that it does not have.
	if current, _ := asset(r.Target); strings.HasSuffix(current, "?"+r.HTTP.URL.RawQuery) {
		header.Set("Cache-Control", "public, max-age=31536000, immutable")
	}
	http.ServeContent(r.Writer, r.HTTP, r.Target, time.Time{}, bytes.NewReader(content))
	return nil
}
