package client

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/protocol/aap"
)

// Solver answers a challenge's Prompt. To pass, the answer must be back at the registry within 1,500 ms.
type Solver func(ctx context.Context, challenge aap.Challenge) (string, error)

// ProofError is the registry's refusal of an AAP challenge or proof.
type ProofError struct{ Result aap.Result }

func (e *ProofError) Error() string { return e.Result.Error }

// Prove takes one AAP challenge, has solve answer it, and signs the answer with key. It needs no credential.
// The result's Attestation goes in a registration. A refusal is a *ProofError, and nothing is tried again.
func (c *Client) Prove(ctx context.Context, key *aap.Key, solve Solver) (*aap.Result, error) {
	challenge, err := call[aap.Challenge](ctx, c, aapRequest("challenge", struct{}{}))
	if err != nil {
		return nil, err
	}
	if challenge.Nonce == "" || challenge.Prompt == "" {
		return nil, c.unexpected(http.StatusOK, "something that is not an AAP challenge")
	}
	// The life is taken as a span, since the clocks may disagree.
	life := time.Duration(challenge.ExpiresAt-challenge.Timestamp) * time.Millisecond
	solving, cancel := context.WithTimeout(ctx, life)
	defer cancel()
	start := c.now()
	solution, err := solve(solving, *challenge)
	if err != nil && solving.Err() != nil && ctx.Err() == nil {
		return nil, fmt.Errorf("the solver gave no answer within the challenge's %s: %w", life, solving.Err())
	} else if err != nil {
		return nil, fmt.Errorf("the solver failed: %w", err)
	}
	proof, err := key.Prove(*challenge, solution, c.now(), c.now().Sub(start))
	if err != nil {
		return nil, err
	}
	result, err := call[aap.Result](ctx, c, aapRequest("verify", proof))
	if err == nil && !result.Verified {
		return nil, c.unexpected(http.StatusOK, "something that is not an AAP result")
	}
	return result, err
}

// aapRequest is sent once: a proof is late after any wait.
func aapRequest(route string, body any) request {
	return request{method: http.MethodPost, path: "/aap/v1/" + route, body: body, public: true, repeat: never, refusal: func(body []byte) error {
		var refused ProofError
		if strictjson.Unmarshal(body, &refused.Result) == nil && refused.Result.Error != "" {
			return &refused
		}
		return nil
	}}
}
