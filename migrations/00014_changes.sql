-- What a correction changed, in JSON. The event's salt ends in the hash of it, so the log covers it too.
ALTER TABLE journal ADD changes text NOT NULL DEFAULT '';
ALTER TABLE journal ALTER changes SET STATISTICS 0;

-- Agents' entries may be a million. This finds the other kinds among them.
CREATE INDEX revocations_kind ON revocations (list, version, id) WHERE list <> 'revoked_agents';
