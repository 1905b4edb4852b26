-- Run as agentroot_owner after each `registry migrate` and `registry restore`. It is safe beside running replicas.
BEGIN;
REVOKE ALL ON ALL TABLES IN SCHEMA public FROM agentroot;
GRANT SELECT ON ALL TABLES IN SCHEMA public TO agentroot;
GRANT SELECT ON ALL SEQUENCES IN SCHEMA public TO agentroot; -- for `registry backup`

GRANT INSERT ON journal, users TO agentroot;
GRANT UPDATE ON head, checkpoint TO agentroot;
GRANT INSERT, UPDATE ON identity, signing_keys, credentials, agents, agent_keys, agent_counts, revocations, tiles, activity TO agentroot;
GRANT INSERT, UPDATE, DELETE ON nonces, tickets, loose_keys TO agentroot;
COMMIT;
