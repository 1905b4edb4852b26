package main

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
	"testing"
	"time"
)

func TestARevocationInBulkOnABadDay(t *testing.T) {
	b := newLogBench(t)
	b.run(0, "", "keygen", "--out", "a.pem")
	b.run(0, "", "agents", "register", "bot", "--key", "a.pem")
	registry, err := url.Parse(b.url)
	b.check(err)
	var answers atomic.Int32
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/v1/stats": // an overloaded registry puts these last
			select {
			case <-r.Context().Done():
			case <-time.After(30 * time.Second):
				t.Error("the revocation waits for its progress bar")
			}
		case r.URL.Path == "/v1/revoke" && answers.Add(1) == 1:
			httputil.NewSingleHostReverseProxy(registry).ServeHTTP(httptest.NewRecorder(), r)
			w.WriteHeader(http.StatusGatewayTimeout)
		default:
			httputil.NewSingleHostReverseProxy(registry).ServeHTTP(w, r)
		}
	}))
	defer front.Close()
	b.url = front.URL
	b.run(0, "an attempt whose answer was lost", "revoke", "agents", "--prefix", "bot", "--yes")
}
