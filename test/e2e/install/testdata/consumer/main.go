// Command consumer is an agent and the service that it calls, in a module of their own.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/agentroot/agentroot/sdk/client"
	"github.com/agentroot/agentroot/sdk/verifier"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func main() {
	service := httptest.NewUnstartedServer(nil)
	audience := "http://" + service.Listener.Addr().String()
	v := must(verifier.New(context.Background(), os.Args[1], audience))
	service.Config.Handler = v.Require()(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token, _ := verifier.FromContext(r.Context())
		fmt.Fprintln(w, "Hello,", token.AgentID)
	}))
	service.Start()

	agent := must(client.New(os.Args[1])).As("bot", must(client.LoadKey("agent.pem", nil)))
	resp := must(agent.TokenSource(client.TokenRequest{Audience: audience}).HTTPClient().Get(service.URL))
	must(io.Copy(os.Stdout, resp.Body))
}
