package coretest

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/agentroot/agentroot/protocol/api"
	"github.com/agentroot/agentroot/registry"
	"github.com/agentroot/agentroot/test/harness"
)

// CutOff shuts a replica out of its database, and returns once it has noticed. letIn lets it connect again.
func CutOff(t testing.TB, replica *registry.Registry, databaseURL string) (letIn func()) {
	t.Helper()
	config, err := pgx.ParseConfig(databaseURL)
	if err != nil {
		t.Fatal(err)
	}
	name := config.Database
	config.Database = "postgres"
	conn, err := pgx.ConnectConfig(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	exec := func(statement string) {
		if _, err := conn.Exec(t.Context(), fmt.Sprintf(statement, name)); err != nil {
			t.Fatal(err)
		}
	}
	exec(`ALTER DATABASE %s ALLOW_CONNECTIONS false`)
	harness.Eventually(t, "the replica notices", func() error {
		exec(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '%s'`)
		if replica.Health().Status != api.Unhealthy {
			return errors.New("it is not unhealthy yet")
		}
		return nil
	})
	return func() { exec(`ALTER DATABASE %s ALLOW_CONNECTIONS true`) }
}
