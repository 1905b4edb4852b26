// Command service answers trusted agents. It is built against each version of sdk/verifier,
// so it may use only what the first release has.
package main

import (
	"context"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/agentroot/agentroot/sdk/verifier"
)

func main() {
	registry, audience, address := os.Args[1], os.Args[2], os.Args[3]
	for path, options := range map[string][]verifier.Option{
		"/streaming": {verifier.WithPollInterval(time.Hour)}, // so that no poll hides a broken stream
		"/polling":   {verifier.WithPollInterval(100 * time.Millisecond), verifier.WithPollingOnly()},
	} {
		v, err := verifier.New(context.Background(), registry, audience, options...)
		if err != nil {
			log.Fatal(err)
		}
		http.Handle(path, v.Require(verifier.WithReuse())(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})))
	}
	log.Fatal(http.ListenAndServe(address, nil))
}
