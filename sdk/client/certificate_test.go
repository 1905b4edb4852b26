package client

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/test/coretest"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestWhenACertificateIsDue(t *testing.T) {
	r, ctx := registrytest.New(t), t.Context()
	c, err := New(r.URL, WithCredential(r.Admin))
	harness.OK(t, err)
	c.now = r.Now
	done := func(_ any, err error) { harness.OK(t, err) }
	ca, err := c.InitCA(ctx, api.InitCA{})
	harness.OK(t, err)
	h := coretest.NewHolder("bot")
	done(c.Register(ctx, h.Registration(), nil))
	bot := c.As(h.ID, h.Key)
	next, err := jose.Generate(aip.P256)
	harness.OK(t, err)
	for _, row := range []struct {
		name   string
		change func()
		due    bool
	}{
		{"half its life", func() { r.Advance(30 * time.Minute) }, false},
		{"two thirds", func() { r.Advance(40 * time.Minute) }, true},
		{"a renewal", func() { done(bot.Renew(ctx)) }, false},
		{"a new key", func() { done(bot.RotateKey(ctx, next)) }, true},
		{"a correction", func() { done(c.CorrectAgent(ctx, h.ID, api.Correction{Name: new("Bot")})) }, true},
		{"its CA's end", func() { done(c.RevokeKey(ctx, api.RevokeKey{Kid: ca.Kid})) }, true},
	} {
		held, err := bot.certify(ctx, 0)
		harness.OK(t, err)
		row.change()
		if due := bot.due(ctx, held); due != row.due {
			t.Errorf("after %s: due is %v", row.name, due)
		}
	}

	brief, cancel := context.WithCancel(ctx)
	config, err := bot.TLSConfig(brief)
	harness.OK(t, err)
	cancel()
	r.Advance(time.Hour)
	harness.Eventually(t, "an error that names the cause", func() error {
		if _, err := config.GetClientCertificate(nil); err == nil || !strings.Contains(err.Error(), "context of TLSConfig") {
			return fmt.Errorf("got %w", err)
		}
		return nil
	})
}

func TestRetriesFitACertificatesLife(t *testing.T) {
	for _, row := range []struct {
		held     *heldCertificate
		failures int
		want     time.Duration
	}{
		{nil, 1, 2 * time.Second},
		{nil, 100, time.Minute},
		{&heldCertificate{life: time.Hour}, 0, time.Minute},
		{&heldCertificate{life: time.Hour}, 2, 4 * time.Second},
		{&heldCertificate{life: 30 * time.Second}, 0, 2500 * time.Millisecond},
		{&heldCertificate{life: 30 * time.Second}, 5, 2500 * time.Millisecond},
		{&heldCertificate{life: 2 * time.Second}, 5, 250 * time.Millisecond},
		{&heldCertificate{life: time.Second}, 5, 32 * time.Second}, // it has expired
	} {
		if got := nextLook(row.held, row.failures, time.Time{}.Add(time.Second)); got != row.want {
			t.Errorf("%+v after %d failures: got %v, want %v", row.held, row.failures, got, row.want)
		}
	}
}
