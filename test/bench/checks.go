package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/http"
	"os/exec"
	"runtime"
	"slices"
	"time"

	"github.com/agentroot/agentroot/protocol/aip"
	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/load"
)

// keptTokens is how many a load presents in turn.
const keptTokens = 1000

// checks measures what every tool call waits for, with 100,000 revocations loaded.
func (b *bench) checks() {
	s := b.listOf("checks", 100_000, keptTokens, "--token-ttl", "1h")
	kept, chains := s.tokens(keptTokens), s.chains(keptTokens)
	b.verifying(s, kept, chains)

	haproxy, reusing, strict := s.haproxy(), s.guard("--reuse"), s.guard()
	inTurns := func(url, path string, tokens []string) func() float64 {
		requests := slices.Repeat(presenting(path, tokens), 40)
		return func() float64 { return b.load(url, clients, http.StatusOK, requests).PerSecond }
	}
	b.load(haproxy, 1, http.StatusForbidden, presenting("/", []string{kept[0][:len(kept[0])-8] + kept[1][len(kept[1])-8:]}))
	rates := inTurn(3*rounds, inTurns(haproxy, "/", kept),
		inTurns(s.URL, "/v1/authz?reuse=true&audience="+audience, kept), inTurns(reusing.url, "/", kept), inTurns(reusing.url, "/", chains),
		func() float64 {
			return b.load(strict.url, clients, http.StatusOK, presenting("/", s.tokens(10_000))).PerSecond
		})
	b.report("A kept token at /v1/authz, 64 clients", rates[1], rates[0], "/s", "HAProxy", reach{least: 1.3})
	b.report("A kept token at the guard", rates[2], rates[0], "/s", "HAProxy", reach{least: 1.3})
	b.report("  a chain of four agents", 1e6/rates[3], 1e6/rates[2], " µs", "a plain token", reach{most: 1.2})
	b.report("A token's only use at the guard", rates[4], rates[0], "/s", "HAProxy", reach{least: 0.6})

	service := "http://" + b.bare([]byte("{}"))
	latency := func(url string) func() float64 {
		return func() float64 { return median(b.load(url, 1, http.StatusOK, presenting(jwksPath, kept)).Latencies) }
	}
	times := inTurn(3*rounds, latency(s.guard("--reuse", "--upstream", service).url), latency(service))
	b.report(fmt.Sprintf("What the guard adds as a proxy to %.2f ms, 1 client", times[1]), times[0]-times[1], 0.5, " ms", "allowed", reach{most: 1})
}

func presenting(path string, tokens []string) (requests [][]byte) {
	for _, token := range tokens {
		requests = append(requests, load.Request("GET", path, "", "Authorization: Bearer "+token))
	}
	return requests
}

func (s *subject) tokens(n int) []string {
	return prepare(s.b, n, func(i int) (string, error) { return s.token(s.sample[i%len(s.sample)]) })
}

// handedOn returns the token that the last of some agents gets for an audience, after each has handed the work to the next.
func (s *subject) handedOn(agents []agent, audience string) (string, error) {
	registry, err := client.New(s.URL, client.WithPublicURL(s.URL), client.WithHTTPClient(http.DefaultClient))
	if err != nil {
		return "", err
	}
	var token string
	for i, a := range agents {
		want := client.TokenRequest{Audience: audience}
		if i+1 < len(agents) {
			want.Audience = s.URL + "/v1/agents/" + agents[i+1].id
		}
		if i > 0 {
			want.Subject = client.ForAgent(func(context.Context) (string, error) { return token, nil })
		}
		issued, err := registry.As(a.id, a.key).Token(context.Background(), want)
		if err != nil {
			return "", err
		}
		token = issued.AccessToken
	}
	return token, nil
}

func (s *subject) chains(n int) []string {
	return prepare(s.b, n, func(i int) (string, error) { return s.handedOn(s.sample[i%(len(s.sample)-4):][:4], audience) })
}

// A guard is the real sidecar, with its log of decisions.
type guard struct {
	*harness.Process
	url string
}

func (s *subject) guard(args ...string) guard {
	g := s.startGuard(args...)
	g.await(s.b)
	return g
}

func (s *subject) startGuard(args ...string) guard {
	address := harness.FreeAddress(s.b)
	args = append([]string{"guard", "--registry", s.URL, "--audience", audience, "--listen", address}, args...)
	return guard{Process: harness.Start(s.b, harness.Sidecar(s.b, args...)), url: "http://" + address}
}

// await returns once the guard answers, for which it needs the whole list.
func (g guard) await(b *bench) {
	for deadline := time.Now().Add(5 * time.Minute); ; time.Sleep(5 * time.Millisecond) {
		_, err := load.Send(g.url, 1, http.StatusUnauthorized, [][]byte{load.Request("GET", "/", "")})
		if err == nil {
			return
		} else if time.Now().After(deadline) {
			b.Fatalf("the guard does not start: %v\n%s", err, g.Output())
		}
	}
}

// haproxy checks a token's signature, and nothing else. It keeps no log.
func (s *subject) haproxy() (url string) {
	jwks, _ := s.call("GET", "/v1/jwks?purpose=token", "", nil)
	keys, err := aip.ParseKeySet(jwks)
	s.b.check(err)
	dir, address := s.b.TempDir(), harness.FreeAddress(s.b)
	for _, key := range keys {
		if key.Status == aip.StatusActive {
			s.b.write(dir, "key.pem", []byte(key.Public.PEM()))
		}
	}
	config := fmt.Sprintf(`global
		nbthread %d
		frontend check
		mode http
		bind %s
		timeout client 1m
		http-request deny unless { http_auth_bearer,jwt_verify("ES256","%s/key.pem") -m int 1 }
		http-request return status 200
`, runtime.NumCPU(), address, dir)
	harness.Start(s.b, exec.Command(systemProgram("haproxy"), "-f", s.b.write(dir, "haproxy.cfg", []byte(config)))).AwaitListener(s.b, address)
	return "http://" + address
}

// verifying times sdk/verifier in this process. By its defaults, each token is new and has its nonce recorded.
func (b *bench) verifying(s *subject, kept, chains []string) {
	const batches = 3 * rounds
	ctx := context.Background()
	v, err := verifier.New(ctx, s.URL, audience)
	b.check(err)
	defer v.Close()

	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	b.check(err)
	digest := sha256.Sum256([]byte(kept[0]))
	signature, err := ecdsa.SignASN1(rand.Reader, key, digest[:])
	b.check(err)
	bare := func(string) {
		if digest := sha256.Sum256([]byte(kept[0])); !ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature) {
			b.Fatalf("the bare verification failed")
		}
	}
	check := func(checks ...verifier.Check) func(string) {
		return func(token string) {
			_, err := v.VerifyToken(ctx, token, checks...)
			b.check(err)
		}
	}
	// Each batch takes the next thousand.
	microseconds := func(tokens []string, verify func(string)) func() float64 {
		return func() float64 {
			start := time.Now()
			for _, token := range tokens[:keptTokens] {
				verify(token)
			}
			tokens = tokens[keptTokens:]
			return 1000 * load.Milliseconds(time.Since(start)) / keptTokens
		}
	}
	kept, chains = slices.Repeat(kept, batches), slices.Repeat(chains, batches)
	times := inTurn(batches, microseconds(kept, bare),
		microseconds(s.tokens(len(kept)), check()), microseconds(s.chains(len(chains)), check()),
		microseconds(kept, check(verifier.WithReuse())), microseconds(chains, check(verifier.WithReuse())))
	b.report("sdk/verifier, a token's only use", times[1], times[0], " µs", "bare ES256", reach{most: 1.5})
	b.report("  a chain of four agents", times[2], times[1], " µs", "a plain token", reach{most: 1.2})
	b.report("sdk/verifier, a kept token", times[3], times[0], " µs", "bare ES256", reach{most: 0.1})
	b.report("  a chain of four agents", times[4], times[3], " µs", "a plain token", reach{most: 1.2})
}
