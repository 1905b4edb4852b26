package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/agentroot/agentroot/hsm"
	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/coretest"
)

func TestCheckProvesABackupAndTouchesNothing(t *testing.T) {
	t.Parallel()
	r, dir := coretest.New(t), t.TempDir()
	r.NewAgent("kept")
	r.NewAgent("ended")
	dump := r.BackUp()
	r.End(api.RevokeAgent, "ended")
	list, err := r.RevocationList(t.Context(), registry.FullList)
	must(t, err)
	listFile, otherKey, dataDir := filepath.Join(dir, "list"), filepath.Join(dir, "other.key"), filepath.Join(dir, "data")
	must(t, os.WriteFile(listFile, list.Body, 0o600))
	must(t, os.WriteFile(otherKey, []byte(hsm.NewMasterKey().Text()), 0o600))
	check := func(masterKey string) []string {
		return []string{"restore", "--check", "--dump", dump, "--revocations", listFile, "--master-key-file", masterKey,
			"--data-dir", dataDir, "--database-url", r.Options.DatabaseURL}
	}
	db := r.DB()
	events := db.Count("journal")

	expectExit(t, 0, "loads. Agents: 2.", check(r.Options.MasterKeyFile)...)
	expectExit(t, 1, "is not the master key", check(otherKey)...)
	r.Is("events in the live database", db.Count("journal"), events)
	if _, err := os.Stat(dataDir); err == nil {
		t.Error("the check made a data directory")
	}
}
