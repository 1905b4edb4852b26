//go:build e2e

package release_test

import (
	"fmt"
	"net/url"
	"strconv"
	"testing"

	"github.com/agentroot/agentroot/protocol/api"
)

// snapshot holds a registry's answers by question. They are untyped JSON on purpose: today's types
// would drop, on both sides, the very member that went missing.
type snapshot map[string]any

// records returns what both an upgrade and a restore keep.
func (s site) records(t *testing.T) snapshot {
	found := snapshot{}
	for _, line := range []string{"agents list", "credentials list", "users list"} {
		found["registryctl "+line] = decode[any](t, s.ctl(t, line, "--json"))
	}
	for _, path := range []string{"/v1/agents", "/v1/credentials", "/v1/users"} {
		found[path] = decode[any](t, s.get(t, path))
	}
	for _, agent := range decode[api.AgentList](t, s.get(t, "/v1/agents")).Agents {
		path := "/v1/agents/" + url.PathEscape(agent.AgentID)
		found[path] = decode[any](t, s.get(t, path))
		found[path+"/aid"] = s.get(t, path+"/aid") // as text, since the bytes must stay
	}
	found["agent counts"] = decode[struct{ Agents any }](t, s.get(t, "/v1/stats")).Agents

	// One by one, since a later release may append events of its own.
	for i, event := range decode[struct{ Events []any }](t, s.get(t, "/v1/audit?order=asc&limit=1000")).Events {
		found["event "+strconv.Itoa(i)] = event
	}
	for name, member := range decode[snapshot](t, s.get(t, "/v1/revocations")) {
		if entries, isArray := member.([]any); isArray {
			found["the list's "+name] = entries
		}
	}
	return found
}

// keys returns what an upgrade keeps, and a restore does not.
func (s site) keys(t *testing.T) snapshot {
	return snapshot{
		"registryctl keys list": decode[any](t, s.ctl(t, "keys list --json")),
		"/v1/keys":              decode[any](t, s.get(t, "/v1/keys")),
		"/v1/jwks":              decode[any](t, s.get(t, "/v1/jwks")),
		"/v1/log/key":           s.get(t, "/v1/log/key"),
	}
}

func (before snapshot) checkKeptIn(t *testing.T, after snapshot) {
	t.Helper()
	for question, answer := range before {
		for _, loss := range losses(question, answer, after[question]) {
			t.Error(loss)
		}
	}
}

// losses describes each difference between two JSON values, except for members that an object has gained.
func losses(path string, before, after any) (found []string) {
	switch before := before.(type) {
	case map[string]any:
		if after, isObject := after.(map[string]any); isObject {
			for name, member := range before {
				if kept, has := after[name]; has {
					found = append(found, losses(path+"."+name, member, kept)...)
				} else {
					found = append(found, path+"."+name+" is gone")
				}
			}
			return found
		}
	case []any:
		if after, isArray := after.([]any); isArray && len(after) == len(before) {
			for i, item := range before {
				found = append(found, losses(fmt.Sprintf("%s[%d]", path, i), item, after[i])...)
			}
			return found
		}
	default:
		if before == after {
			return nil
		}
	}
	return []string{fmt.Sprintf("%s was %v, and is now %v", path, before, after)}
}
