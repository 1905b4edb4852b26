package web_test

import (
	"os"
	"testing"

	"github.com/agentroot/agentroot/internal/hsmtest"
	"github.com/agentroot/agentroot/internal/registrytest"
)

func TestMain(m *testing.M) {
	code := registrytest.Main(m)
	hsmtest.Cleanup()
	os.Exit(code)
}
