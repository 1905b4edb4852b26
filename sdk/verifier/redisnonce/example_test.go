package redisnonce_test

import (
	"context"
	"log"

	"github.com/redis/go-redis/v9"

	"github.com/agentroot/agentroot/sdk/verifier"
	"github.com/agentroot/agentroot/sdk/verifier/redisnonce"
)

// A token passes once across all of a service's replicas.
func Example() {
	ctx := context.Background()
	nonces := redisnonce.New(redis.NewClient(&redis.Options{Addr: "redis.example.com:6379"}))
	v, err := verifier.New(ctx, "https://registry.example.com", "https://tools.example.com", verifier.WithNonceStore(nonces))
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()
}
