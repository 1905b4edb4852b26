package web_test

import (
	"os"
	"testing"

	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/registrytest"
)

func TestMain(m *testing.M) {
	code := registrytest.Main(m)
	hsmtest.Cleanup()
	os.Exit(code)
}
