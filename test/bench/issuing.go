package main

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/load"
)

// issuing measures registrations, tokens and certificates against cfssl at its best concurrency.
func (b *bench) issuing() {
	peer, software := b.newCFSSL(), b.newSubject("software")
	token := b.newSubject("softhsm", append(b.softHSM(), "--signer", "pkcs11", "--root-algorithm", "ecdsa-p256")...)
	peer.issue(500, 2) // a warm-up for each
	software.register(2000, clients)
	token.register(2000, clients)
	software.call("POST", "/v1/ca", "", nil)

	var latencies, logLags, labelling []float64
	measurements := []func() float64{
		func() float64 {
			r := software.sendRegistrations(15_000, clients)
			latencies = append(latencies, r.Latencies...)
			logLags = append(logLags, software.logLag())
			labelling = append(labelling, software.label())
			return r.PerSecond
		},
		func() float64 { return software.register(1500, 1).PerSecond },
		func() float64 { return token.register(8000, clients).PerSecond },
		func() float64 { return b.askTokens(software.URL, software.sample, 10_000) },
		func() float64 { return software.issueCertificates(10_000) },
	}
	ours := len(measurements)
	concurrencies := []int{1, 2, 3, 4, 8}
	for _, n := range concurrencies {
		measurements = append(measurements, func() float64 { return peer.issue(1500, n).PerSecond })
	}
	rates := inTurn(3*rounds, measurements...) // these ratios are the closest to their aims
	peer.checkStored()
	software.checkStored()
	token.checkStored()

	best := slices.Max(rates[ours:])
	atBest := fmt.Sprintf("cfssl, %d clients", concurrencies[slices.Index(rates[ours:], best)])
	b.report("Registrations, software key, 64 clients", rates[0], best, "/s", atBest, reach{least: 5.5})
	b.report("  their p99", percentile(latencies, 99), median(latencies), " ms", "median", reach{most: 5})
	b.report("  until a checkpoint has them all, the slowest", slices.Max(logLags), 2000, " ms", "allowed", reach{most: 1})
	b.report("  taken in by the search afterwards", median(labelling), rates[0], "/s", "registrations", reach{})
	b.report("Registrations, 1 client", rates[1], rates[ours], "/s", "cfssl, 1 client", reach{least: 0.9})
	b.report("Registrations, SoftHSM P-256", rates[2], best, "/s", atBest, reach{least: 2.5})
	b.report("Tokens, each with its own assertion", rates[3], best, "/s", atBest, reach{least: 3})
	b.report("Certificates, issued and recorded", rates[4], best, "/s", atBest, reach{least: 3})
}

// logLag measures the time until the log's checkpoint covers the whole journal.
func (s *subject) logLag() float64 {
	start := time.Now()
	size := fmt.Appendf(nil, "\n%d\n", s.b.count(s.database, `SELECT size FROM head`))
	harness.Eventually(s.b, "a checkpoint", func() error {
		if checkpoint, _ := s.call("GET", "/v1/log/checkpoint", "", nil); !bytes.Contains(checkpoint, size) {
			return fmt.Errorf("it is still %s", checkpoint)
		}
		return nil
	})
	return load.Milliseconds(time.Since(start))
}

// issueCertificates is cfssl's work: it checks a proof of the key, signs with P-256, and records the certificate.
func (s *subject) issueCertificates(n int) float64 {
	before := s.b.count(s.database, `SELECT count(*) FROM certificates`)
	result := s.b.load(s.URL, clients, http.StatusOK, prepare(s.b, n, func(i int) ([]byte, error) {
		a := s.sample[i%len(s.sample)]
		path := "/v1/agents/" + a.id + "/certificate"
		assertion, err := aip.NewAssertion(a.key, a.id, s.URL+path, "", time.Now())
		return load.Request("POST", path, "{}", "Authorization: Bearer "+assertion), err
	}))
	if stored := s.b.count(s.database, `SELECT count(*) FROM certificates`) - before; stored != n {
		s.b.Fatalf("%d certificates were issued, and %d are recorded", n, stored)
	}
	return result.PerSecond
}

// softHSM makes a token, and returns the flags that name it.
func (b *bench) softHSM() []string {
	const pin = "benchmark"
	dir := b.TempDir()
	b.check(os.Setenv("SOFTHSM2_CONF", b.write(dir, "softhsm2.conf", []byte("directories.tokendir = "+b.TempDir()+"\n"))))
	if out, err := exec.Command("softhsm2-util", "--init-token", "--free", "--label", "bench", "--pin", pin, "--so-pin", pin).CombinedOutput(); err != nil {
		b.Fatalf("softhsm2-util: %v: %s", err, out)
	}
	module, err := hsmtest.Module()
	b.check(err)
	return []string{"--pkcs11-module", module, "--pkcs11-token", "bench", "--pkcs11-pin-file", b.write(dir, "pin", []byte(pin))}
}
