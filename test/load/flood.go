package load

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/agentroot/agentroot/internal/jose"
	"github.com/agentroot/agentroot/protocol/aip"
)

// FloodConnections is several times the requests that a replica works on, so that the flood never waits for those.
const FloodConnections = 4096

// CostlyRegistrations makes the registrations that cost a replica the most: each proves a P-384 key.
// Ten times the rate of those is what a machine can send while it also runs the replica.
func CostlyRegistrations(n int, publicURL, credential string) ([][]byte, error) {
	return Prepare(n, func(int) ([]byte, error) {
		id := "flood-" + strings.ToLower(rand.Text()[:16])
		key, err := jose.Generate(jose.P384)
		if err != nil {
			return nil, err
		}
		public, err := jose.NewPublicKey(key.Public())
		if err != nil {
			return nil, err
		}
		proof, err := aip.NewAssertion(key, id, publicURL+"/v1/agents", "", time.Now())
		body := fmt.Sprintf(`{"agent_id":%q,"public_key":%q,"proof":%q}`, id, public.PEM(), proof)
		return Request("POST", "/v1/agents", body, "Authorization: Bearer "+credential), err
	})
}

// Flood sends requests at a rate that takes no notice of the answers, for the given time or until ctx ends. A request that
// got 503 is sent again in a later turn, and when none is left the rest of the flood repeats old ones.
// answered is called for one answer at a time, with the wait since the request was due, sent or not.
func Flood(ctx context.Context, url string, perSecond float64, lasts time.Duration, requests [][]byte, answered func(Answer, time.Duration)) error {
	conns, err := dial(url, FloodConnections)
	defer closeAll(conns)
	if err != nil {
		return err
	}
	var mu sync.Mutex
	var refused [][]byte
	next := 0
	take := func() (request []byte) {
		mu.Lock()
		defer mu.Unlock()
		if last := len(refused) - 1; last >= 0 {
			request, refused = refused[last], refused[:last]
			return request
		}
		next++
		return requests[(next-1)%len(requests)]
	}
	group, ctx := errgroup.WithContext(ctx)
	turns := make(chan time.Time)
	for _, c := range conns {
		group.Go(func() error {
			for due := range turns {
				request := take()
				a, err := c.do(request)
				if err != nil {
					return err
				}
				mu.Lock()
				if answered(a, time.Since(due)); a.Status == http.StatusServiceUnavailable {
					refused = append(refused, request)
				}
				mu.Unlock()
			}
			return nil
		})
	}
	for start, after := time.Now(), time.Duration(0); after < lasts && ctx.Err() == nil; after += time.Duration(float64(time.Second) / perSecond) {
		time.Sleep(time.Until(start.Add(after)))
		select {
		case turns <- start.Add(after):
		case <-ctx.Done():
		}
	}
	close(turns)
	return group.Wait()
}
