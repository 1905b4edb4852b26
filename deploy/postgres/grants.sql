-- Run as agentroot_owner after each `registry migrate` and `registry restore`. It is safe beside running replicas.
-- It names each table, so that it leaves alone whatever else the schema holds.
\set ON_ERROR_STOP on
BEGIN;
GRANT SELECT ON fit_to_serve TO agentroot;
GRANT SELECT, INSERT ON journal, users TO agentroot;
GRANT UPDATE (id, user_id) ON users TO agentroot;
GRANT SELECT, UPDATE ON head, checkpoint, labelled TO agentroot;
GRANT SELECT, INSERT, UPDATE ON identity, signing_keys, credentials, agent_keys, agent_counts, revocations, tiles, activity TO agentroot;
GRANT SELECT, INSERT, UPDATE, DELETE ON nonces, tickets, loose_keys, cosignatures, trust_rules, certificates, certificates_swept, agent_labels TO agentroot;
-- An instance moves between these two. A trigger refuses the deletion of any other agent.
GRANT SELECT, INSERT, UPDATE, DELETE ON agents, ended_instances TO agentroot;
COMMIT;
