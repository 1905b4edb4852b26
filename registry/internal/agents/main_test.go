package agents_test

import (
	"os"
	"testing"

	"github.com/agentroot/agentroot/test/harness"
	"github.com/agentroot/agentroot/test/hsmtest"
	"github.com/agentroot/agentroot/test/pgtest"
)

func TestMain(m *testing.M) {
	code := pgtest.Main(m)
	hsmtest.Cleanup()
	harness.Cleanup()
	os.Exit(code)
}
