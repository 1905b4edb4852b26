package client_test

import (
	"log"

	"github.com/agentroot/agentroot/sdk/client"
)

// An agent calls a service, with tokens that are bound to its key and refreshed as needed.
func Example() {
	registry, err := client.New("https://registry.example.com")
	if err != nil {
		log.Fatal(err)
	}
	key, err := client.LoadKey("agent.pem", nil)
	if err != nil {
		log.Fatal(err)
	}
	tokens := registry.As("billing-bot", key).TokenSource(client.TokenRequest{Audience: "https://tools.example.com", DPoPKey: key})
	resp, err := tokens.HTTPClient().Get("https://tools.example.com/invoices")
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	log.Print(resp.Status)
}
