package main

import (
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/agentroot/agentroot/test/registrytest"
)

// TestAAPScripts stops the registry's clock, so that a busy machine makes no proof late.
func TestAAPScripts(t *testing.T) {
	now := time.Now()
	r := registrytest.New(t, func(o *registrytest.Options) { o.Registry.Now = func() time.Time { return now } })
	testscript.Run(t, testscript.Params{Dir: "testdata/aap", RequireExplicitExec: true, Setup: func(env *testscript.Env) error {
		env.Vars = append(env.Vars, "REGISTRY_URL="+r.URL, "REGISTRY_CREDENTIAL="+r.Admin, "REGISTRY_DATA_DIR="+env.WorkDir, "GORACE=atexit_sleep_ms=0")
		return nil
	}})
}
