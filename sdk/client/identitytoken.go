package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/agentroot/agentroot/internal/strictjson"
	"github.com/agentroot/agentroot/internal/tokenfile"
)

// IdentityToken gets a platform's token for each join. publicURL is the registry's, which is a rule's audience by default.
type IdentityToken func(ctx context.Context, publicURL string) (string, error)

// TokenFile reads the token from a file each time, since Kubernetes rewrites it.
func TokenFile(path string) IdentityToken {
	return func(context.Context, string) (string, error) { return tokenfile.Read(path) }
}

// GitHubActions asks the job's runner for a token. An empty audience stands for the registry's public URL.
func GitHubActions(audience string) IdentityToken {
	return func(ctx context.Context, publicURL string) (string, error) {
		runner, err := url.Parse(os.Getenv("ACTIONS_ID_TOKEN_REQUEST_URL"))
		if err != nil || runner.Host == "" {
			return "", errors.New("the runner offers no identity token: give the job the permission id-token: write")
		}
		query := runner.Query()
		query.Set("audience", cmp.Or(audience, publicURL))
		runner.RawQuery = query.Encode()
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, runner.String(), nil)
		if err != nil {
			return "", err
		}
		req.Header.Set("Authorization", "Bearer "+os.Getenv("ACTIONS_ID_TOKEN_REQUEST_TOKEN"))
		resp, err := (&http.Client{Timeout: 30 * time.Second}).Do(req)
		if err != nil {
			return "", err
		}
		defer resp.Body.Close()
		var answer struct {
			Value string `json:"value"`
		}
		body, err := io.ReadAll(io.LimitReader(resp.Body, 1<<20))
		if err != nil || strictjson.Unmarshal(body, &answer) != nil || answer.Value == "" {
			return "", fmt.Errorf("the runner answered %d, with no identity token", resp.StatusCode)
		}
		return answer.Value, nil
	}
}
