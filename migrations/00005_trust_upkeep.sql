-- Replicas of the release before keep working on this schema, so it only adds.

ALTER TABLE head
    -- The longest life that any replica was ever configured to give an AID.
    ADD aid_ttl        interval NOT NULL DEFAULT '0',
    -- Zero until a restore. Then it is above the revision of every AID that the backup never saw.
    ADD revision_floor bigint NOT NULL DEFAULT 0;
UPDATE head SET revision_floor = list_version WHERE EXISTS (SELECT FROM journal WHERE type = 'registry.restored');

ALTER TABLE agents
    -- How many of its oldest keys have moved from the column keys to agent_keys.
    ADD archived_keys  bigint NOT NULL DEFAULT 0,
    -- A restore could not tell whether it had been revoked.
    ADD unvouched      boolean NOT NULL DEFAULT false,
    -- When its allowances of renewals and rotations are whole again.
    ADD renewals_paid  timestamptz,
    ADD rotations_paid timestamptz;
CREATE INDEX agents_unvouched ON agents (id) WHERE unvouched;

-- Both are set for an archived key: its place in its agent's history, from 0, and its entry there, in JSON.
ALTER TABLE agent_keys ADD position bigint, ADD entry text;
CREATE INDEX agent_keys_archive ON agent_keys (agent, position) WHERE position IS NOT NULL;

-- A deadline that is too late brings a long history to the background work, which archives it. Older replicas pass it over.
UPDATE agents SET key_deadline = '9999-01-01Z' WHERE octet_length(keys) > 4096;

-- Restores used to mark a key as revoked when it had only been rotated away, and revoking it then did nothing.
DO $$
DECLARE rotated record;
BEGIN
    FOR rotated IN
        SELECT k.agent, k.thumbprint FROM agent_keys k JOIN revocations r ON r.id = k.thumbprint AND r.list = 'revoked_agent_keys'
        WHERE r.reason = 'key_rotated' AND EXISTS (SELECT FROM head WHERE revision_floor > 0)
            AND k.agent IN (SELECT id FROM agents WHERE keys LIKE '%"status":"revoked"%')
            AND k.agent NOT IN (SELECT lower(subject) FROM journal WHERE type = 'agent.key_revoked' AND reason = 'key_rotated')
    LOOP
        UPDATE agents SET keys = regexp_replace(keys,
            '("' || rotated.thumbprint || '","public_key":{[^}]*},"status":)"revoked"(,"valid_from":"[^"]*","deprecated_at":"[^"]*"),"revoked_at":"[^"]*"',
            '\1"retired"\2')
        WHERE id = rotated.agent AND substr(keys, strpos(keys, rotated.thumbprint), 400) LIKE '%"revoked"%';
    END LOOP;
END $$;

-- An entry that left the list before its time, because a clock was wrong, comes back. A suspension that ended has no such time.
UPDATE revocations r SET needed_until = NULL
WHERE NOT listed AND list = 'revoked_agents' AND EXISTS (SELECT FROM agents a WHERE a.id = r.id AND a.status = 'active');
CREATE INDEX revocations_pruned ON revocations (needed_until) WHERE NOT listed;
