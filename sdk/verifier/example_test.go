package verifier_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"os"

	"github.com/agentroot/agentroot/sdk/verifier"
)

// A service answers only trusted agents that have the scope.
func Example() {
	ctx := context.Background()
	v, err := verifier.New(ctx, "https://registry.example.com", "https://tools.example.com")
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()
	invoices := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token, _ := verifier.FromContext(r.Context())
		fmt.Fprintln(w, "Hello,", token.AgentID)
	})
	http.Handle("/invoices", v.Require(verifier.WithScopes("invoices:read"))(invoices))
	log.Print(http.ListenAndServe("127.0.0.1:8080", nil))
}

// The files come from `registryctl revocations export`.
func ExampleOffline() {
	jwks, err := os.ReadFile("jwks.json")
	if err != nil {
		log.Fatal(err)
	}
	list, err := os.ReadFile("revocations.json")
	if err != nil {
		log.Fatal(err)
	}
	v, err := verifier.Offline(jwks, list, "https://tools.example.com")
	if err != nil {
		log.Fatal(err)
	}
	defer v.Close()
}
