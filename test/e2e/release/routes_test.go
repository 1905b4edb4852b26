//go:build e2e

package release_test

import (
	"regexp"
	"slices"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
)

var pathParameter = regexp.MustCompile(`\{\w+\}`)

func testRoutes(t *testing.T, released version) {
	offered := routes(t, today)
	promised := routes(t, released)
	if len(promised) == 0 {
		t.Fatal("found no route in the release")
	}
	for _, route := range promised {
		if !slices.Contains(offered, route) {
			t.Errorf("%s is gone from /openapi.json", route)
		}
	}
}

func routes(t *testing.T, v version) (found []string) {
	document := decode[openapi3.T](t, newSite(t, v, v).get(t, "/openapi.json"))
	for path, item := range document.Paths.Map() {
		for method := range item.Operations() {
			// A caller never sees a parameter's name.
			found = append(found, method+" "+pathParameter.ReplaceAllString(path, "{}"))
		}
	}
	return found
}
