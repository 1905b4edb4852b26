package web_test

import (
	"os"
	"testing"

	"github.com/agentroot/agentroot/test/registrytest"
)

func TestMain(m *testing.M) { os.Exit(registrytest.Main(m)) }
