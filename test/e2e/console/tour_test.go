//go:build e2e

package console_test

import (
	"flag"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/web"
)

var pictures = flag.String("pictures", "", "a directory in which the tour saves a picture of each page; docs/console.png is 1280-overview.png")

// cutOff is the text that sticks out of the window, or that its own box hides.
const cutOff = `[...document.querySelectorAll("header nav a, main *")].filter(e => !e.closest("thead, svg, input") && e.checkVisibility() &&
	(e.getBoundingClientRect().right > document.documentElement.clientWidth + 0.5 ||
		(getComputedStyle(e).overflowX != "visible" && e.scrollWidth > e.clientWidth + 1))).map(e => e.outerHTML.slice(0, 200))`

func TestEveryPageFitsADeskAndAPhone(t *testing.T) {
	f, b := newFleet(t), newBrowser(t)
	server := httptest.NewServer(web.New(f.Registry, web.Config{Version: "v0.1.0", Log: f.Options.Log}))
	defer server.Close()
	console := server.URL + "/console/"
	visit := func(name, path string, status int64) {
		for _, width := range []int64{1280, 390} {
			b.do(chromedp.EmulateViewport(width, 800))
			b.load(status, chromedp.Navigate(console+path))
			if hidden := evaluate[[]string](b, cutOff); len(hidden) > 0 {
				t.Errorf("at %d pixels, %s cuts off %q", width, path, hidden)
			}
			b.photograph(fmt.Sprintf("%d-%s.png", width, name))
		}
	}
	visit("front", "../", 200)
	visit("sign-in", "sign-in", 200)
	b.submit(200, "#secret", f.Secret)
	visit("refusal", "nothing", 404)
	for name, path := range map[string]string{
		"overview": "", "keys": "keys", "revocations": "revocations", "audit": "audit", "audit-filtered": "audit?actor=rule:prod",
		"agents": "agents", "search": "agents?search=settle&capability=payments:send&registered_by=" + f.pipeline.Credential.ID,
		"agent": "agents/" + f.agents[3], "workloads": "workloads", "workload": "workloads?search=checkout",
		"credentials": "credentials", "rules": "rules", "people": "people", "users": "users",
		"suspend": "agents/" + f.agents[0] + "/suspend", "reinstate": "agents/" + f.agents[1] + "/reinstate", "revoke": "agents/" + f.agents[0] + "/revoke",
		"suspend-all": "bulk/suspend?capability=reports:read", "revoke-all": "bulk/revoke?search=settle&status=active",
		"revoke-workload": "workloads/prod.checkout/revoke", "allow-workload": "workloads/prod.legacy-crawler/allow",
		"rotate-key": "keys/" + f.Spare(aip.PurposeX509).Kid + "/rotate", "revoke-key": "keys/" + f.Active(aip.PurposeRoot).Kid + "/revoke",
		"revoke-credential": "credentials/" + f.pipeline.Credential.ID + "/revoke", "delete-rule": "rules/prod/delete", "revoke-user": "users/" + f.user + "/revoke",
	} {
		visit(name, path, 200)
	}

	b.open(console + "agents")
	b.submit(200, "#capability", "tickets:close")
	matching := b.text("#count b")
	b.click("#revoke-all")
	b.sees("h1", "Revoke ")
	b.click("#confirm")
	b.sees("#count", matching)
	b.sees("#done", "Done, for ")
	b.sees("#agents", "revoked")
}

func (b *browser) photograph(name string) {
	if *pictures == "" {
		return
	}
	// The window grows to the page, or the side bar would end where the window did.
	size := evaluate[[2]int64](b, "[innerWidth, Math.min(document.documentElement.scrollHeight, 2000)]")
	b.do(chromedp.EmulateViewport(size[0], size[1]))
	picture, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
	if err == nil {
		err = os.WriteFile(filepath.Join(*pictures, name), picture, 0o600)
	}
	if err != nil {
		b.t.Fatal(err)
	}
}
