package store

import "context"

// FreeAbandonedLocks ends the session of a replica that froze, or was cut off, halfway through a batch
// while it held the head or the checkpoint. PostgreSQL does not count that session as idle, and would
// let it block every writer for good. Its owner has given up on a transaction of this age.
func (s *Store) FreeAbandonedLocks(ctx context.Context) error {
	// One that waits for the disk or a standby is left alone: ending it would show a commit that the standby lacks.
	return exec(ctx, s.core, `SELECT pg_terminate_backend(pid) FROM pg_stat_activity
		WHERE backend_xid IN ((SELECT xmax FROM head), (SELECT xmax FROM checkpoint))
		AND usename = current_user AND application_name = current_setting('application_name')
		AND wait_event_type = 'Client' AND xact_start < now() - $1::interval`, timeout)
}
