-- +goose Up

CREATE TABLE credentials (
    id           text PRIMARY KEY,
    seq          bigint NOT NULL UNIQUE,
    secret_hash  bytea NOT NULL UNIQUE,
    name         text NOT NULL,
    role         text NOT NULL CHECK (role IN ('admin', 'registrar', 'reader')),
    operator     text NOT NULL,
    agent_prefix text NOT NULL,
    capabilities text[],
    max_uses     bigint,
    uses         bigint NOT NULL DEFAULT 0 CHECK (uses <= max_uses),
    require_aap  boolean NOT NULL,
    created_at   timestamptz NOT NULL,
    expires_at   timestamptz,
    revoked_at   timestamptz
) WITH (fillfactor = 10); -- uses changes with each batch

CREATE TABLE agents (
    id            text COLLATE "C" PRIMARY KEY, -- agent_id in lower case
    agent_id      text NOT NULL,
    version       bigint NOT NULL,              -- of the row; rises with every change
    status        text COLLATE "C" NOT NULL CHECK (status IN ('active', 'suspended', 'revoked')),
    held          boolean NOT NULL,             -- suspended by an admin, not just for a revoked key
    aid           bytea NOT NULL,               -- exactly as signed
    revision      bigint NOT NULL,
    signing_key   integer NOT NULL,
    damaged       boolean NOT NULL,             -- the AID failed its own signature check
    log_index     bigint NOT NULL,
    expires_at    timestamptz NOT NULL,
    needed_until  timestamptz NOT NULL,         -- when the last of its AIDs expires
    keys          text NOT NULL,                -- the key history, in JSON
    key_deadline  timestamptz,                  -- when a deprecated key's hour ends
    operator      text COLLATE "C" NOT NULL,
    registered_by text COLLATE "C" NOT NULL,
    request_hash  bytea NOT NULL
);
ALTER TABLE agents ALTER agent_id SET STATISTICS 0, ALTER aid SET STATISTICS 0, ALTER keys SET STATISTICS 0, ALTER request_hash SET STATISTICS 0;
-- Ids are random, so an index that holds them costs each insert a page of its own. These two grow at one end.
CREATE INDEX agents_signing_key ON agents (signing_key, log_index);
CREATE INDEX agents_registered_by ON agents (registered_by);
CREATE INDEX agents_operator ON agents (operator, id) WHERE operator <> '';
CREATE INDEX agents_status ON agents (status, id) WHERE status <> 'active';
CREATE INDEX agents_expires_at ON agents (expires_at);
CREATE INDEX agents_key_deadline ON agents (key_deadline) WHERE key_deadline IS NOT NULL;

-- A key belongs to one agent, for good.
CREATE TABLE agent_keys (
    thumbprint text COLLATE "C" PRIMARY KEY,
    agent      text COLLATE "C" NOT NULL,
    proved     boolean NOT NULL
);

CREATE TRIGGER never_reused BEFORE DELETE OR TRUNCATE ON agents FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
CREATE TRIGGER never_reused BEFORE DELETE OR TRUNCATE ON agent_keys FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();

-- Counting agents reads these sums, and only today's expiries from the table itself.
CREATE TABLE agent_counts (
    signing_key integer,
    status      text COLLATE "C",
    damaged     boolean,
    expiry_day  timestamptz,
    n           bigint NOT NULL,
    PRIMARY KEY (signing_key, status, damaged, expiry_day)
) WITH (fillfactor = 10);

-- +goose StatementBegin
CREATE FUNCTION count_agents() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO agent_counts AS c
    SELECT signing_key, status, damaged, date_bin('1 day', expires_at, 'epoch'), count(*) * TG_ARGV[0]::integer
    FROM changed GROUP BY 1, 2, 3, 4
    ON CONFLICT (signing_key, status, damaged, expiry_day) DO UPDATE SET n = c.n + excluded.n;
    RETURN NULL;
END $$;
-- +goose StatementEnd

-- The one statement that inserts agents counts them itself, which costs each batch less.
CREATE TRIGGER count_new AFTER UPDATE ON agents REFERENCING NEW TABLE AS changed
    FOR EACH STATEMENT EXECUTE FUNCTION count_agents('1');
CREATE TRIGGER count_old AFTER UPDATE ON agents REFERENCING OLD TABLE AS changed
    FOR EACH STATEMENT EXECUTE FUNCTION count_agents('-1');

-- Every entry that the revocation list ever held.
CREATE TABLE revocations (
    id             text COLLATE "C",  -- target, in lower case where it is an agent's id
    list           text COLLATE "C",
    user_ref       text COLLATE "C",
    target         text NOT NULL,
    revoked_at     timestamptz NOT NULL,
    reason         text NOT NULL,
    below_revision bigint NOT NULL,
    listed         boolean NOT NULL,
    needed_until   timestamptz,       -- null: it never leaves the list
    version        bigint NOT NULL,   -- of the list, when the entry last came, changed or left
    PRIMARY KEY (id, list, user_ref)
);
CREATE INDEX revocations_version ON revocations (version, id);
CREATE INDEX revocations_needed_until ON revocations (needed_until) WHERE listed;

CREATE TABLE nonces (
    id         text COLLATE "C" PRIMARY KEY,
    expires_at timestamptz NOT NULL
);
CREATE INDEX nonces_expires_at ON nonces (expires_at);

-- Short-lived state that replicas share: challenges, sign-ins and leases.
CREATE TABLE tickets (
    id         text COLLATE "C" PRIMARY KEY,
    data       bytea NOT NULL,
    expires_at timestamptz NOT NULL
);
CREATE INDEX tickets_expires_at ON tickets (expires_at);
