package main

import (
	"testing"

	"github.com/agentroot/agentroot/test/clitest"
)

func TestEveryCommandHasAnExample(t *testing.T) {
	clitest.CheckExamples[grammar](t, "agentroot-sidecar")
}
