-- +goose Up

-- Written at the first start.
CREATE TABLE identity (
    one                boolean PRIMARY KEY DEFAULT true CHECK (one),
    issuer             text NOT NULL,
    master_fingerprint text NOT NULL,
    session_secret     bytea NOT NULL,
    log_origin         text NOT NULL
);

-- A backup leaves this row out, and a restore puts it back: so no backup is served with its revocations missing.
CREATE TABLE fit_to_serve (one boolean PRIMARY KEY DEFAULT true CHECK (one));
INSERT INTO fit_to_serve DEFAULT VALUES;

-- Every writer locks this row until it commits, so sequence numbers have no gaps and follow commit order.
CREATE TABLE head (
    one                 boolean PRIMARY KEY DEFAULT true CHECK (one),
    size                bigint NOT NULL DEFAULT 0,
    list_version        bigint NOT NULL DEFAULT 0,
    list_updated_at     timestamptz NOT NULL DEFAULT now(),
    keys_version        bigint NOT NULL DEFAULT 0,
    credentials_version bigint NOT NULL DEFAULT 0,
    -- When the last AID that the active root signed expires.
    aid_horizon         timestamptz NOT NULL DEFAULT now(),
    -- After a restore: until when AIDs that the backup never saw may be valid.
    lost_horizon        timestamptz NOT NULL DEFAULT now(),
    -- The longest lives that any replica was ever configured to give.
    token_ttl           interval NOT NULL DEFAULT '0',
    list_ttl            interval NOT NULL DEFAULT '0'
) WITH (fillfactor = 10); -- so that its old versions are pruned before readers must step over many
INSERT INTO head DEFAULT VALUES;

-- A leaf is computed from all of these columns, so an edit to any one shows in the log.
CREATE TABLE journal (
    seq      bigint PRIMARY KEY,
    at       timestamptz NOT NULL,
    type     text COLLATE "C" NOT NULL,
    subject  text COLLATE "C" NOT NULL,
    aid_hash text NOT NULL,
    actor    text COLLATE "C" NOT NULL,
    address  text NOT NULL,
    reason   text NOT NULL,
    salt     text NOT NULL
);
-- No plan depends on these, and sorting samples of them is most of what ANALYZE costs.
ALTER TABLE journal ALTER subject SET STATISTICS 0, ALTER aid_hash SET STATISTICS 0, ALTER address SET STATISTICS 0,
    ALTER reason SET STATISTICS 0, ALTER salt SET STATISTICS 0;
CREATE INDEX journal_subject ON journal (lower(subject));
CREATE INDEX journal_actor ON journal (actor);
-- The two types that are most of the journal are found as fast by reading it in order.
CREATE INDEX journal_type ON journal (type) WHERE type NOT IN ('agent.registered', 'agent.signed_again');
CREATE INDEX journal_at ON journal (at);

-- +goose StatementBegin
CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION '% is not allowed on %', TG_OP, TG_TABLE_NAME USING ERRCODE = 'restrict_violation';
END $$;
-- +goose StatementEnd

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON journal
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();

-- The Merkle tree, as tiles of up to 256 hashes. A partial tile is a prefix of its row.
CREATE TABLE tiles (
    level  integer,
    n      bigint,
    hashes bytea NOT NULL,
    PRIMARY KEY (level, n)
);
ALTER TABLE tiles ALTER hashes SET STORAGE EXTERNAL;

CREATE TABLE checkpoint (
    one  boolean PRIMARY KEY DEFAULT true CHECK (one),
    size bigint NOT NULL DEFAULT 0,
    note text NOT NULL DEFAULT ''
);
INSERT INTO checkpoint DEFAULT VALUES;

-- Events by the hour, counted as the tree takes them in.
CREATE TABLE activity (
    hour timestamptz,
    type text,
    n    bigint NOT NULL,
    PRIMARY KEY (hour, type)
);
