-- +goose Up

CREATE TABLE signing_keys (
    id            integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    kid           text NOT NULL UNIQUE,
    purpose       text NOT NULL CHECK (purpose IN ('root', 'token', 'log')),
    status        text NOT NULL CHECK (status IN ('pending', 'active', 'deprecated', 'retired', 'revoked')),
    public_key    bytea NOT NULL,
    signer        text NOT NULL CHECK (signer IN ('software', 'pkcs11')),
    handle        text NOT NULL,
    sealed        bytea,
    created_at    timestamptz NOT NULL,
    eligible_at   timestamptz NOT NULL,
    activated_at  timestamptz,
    deprecated_at timestamptz,
    retired_at    timestamptz,
    revoked_at    timestamptz,
    -- Set on deprecation: when the last thing that the key signed expires.
    needed_until  timestamptz,
    retiring      boolean NOT NULL DEFAULT false CHECK (status = 'deprecated' OR NOT retiring),
    reason        text NOT NULL DEFAULT '',
    -- The algorithm flag as it stood when the key was made.
    flag          text NOT NULL DEFAULT '',
    CONSTRAINT private_half_only_while_alive
        CHECK ((sealed IS NOT NULL) = (signer = 'software' AND status NOT IN ('retired', 'revoked')))
);
CREATE UNIQUE INDEX one_active_and_one_spare ON signing_keys (purpose, status) WHERE status IN ('active', 'pending');

-- +goose StatementBegin
CREATE FUNCTION check_key_transition() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'INSERT' THEN
        IF NEW.status <> 'pending' THEN
            RAISE EXCEPTION 'a signing key starts as pending' USING ERRCODE = 'check_violation';
        END IF;
    ELSIF (NEW.kid, NEW.purpose, NEW.public_key, NEW.signer, NEW.handle)
        <> (OLD.kid, OLD.purpose, OLD.public_key, OLD.signer, OLD.handle) THEN
        RAISE EXCEPTION 'a signing key cannot become another key' USING ERRCODE = 'check_violation';
    ELSIF NEW.status <> OLD.status AND NEW.status <> 'revoked' AND (OLD.status, NEW.status) NOT IN
        (('pending', 'active'), ('pending', 'retired'), ('active', 'deprecated'), ('deprecated', 'retired')) THEN
        RAISE EXCEPTION 'a signing key cannot go from % to %', OLD.status, NEW.status USING ERRCODE = 'check_violation';
    END IF;
    RETURN NEW;
END $$;
-- +goose StatementEnd

-- +goose StatementBegin
CREATE FUNCTION check_key_cover() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM signing_keys WHERE purpose = NEW.purpose AND status = 'active')
        OR (NEW.purpose <> 'log' AND NOT EXISTS (SELECT FROM signing_keys WHERE purpose = NEW.purpose AND status = 'pending')) THEN
        RAISE EXCEPTION 'the purpose % needs an active key and a spare', NEW.purpose USING ERRCODE = 'check_violation';
    END IF;
    RETURN NULL;
END $$;
-- +goose StatementEnd

CREATE TRIGGER legal_transition BEFORE INSERT OR UPDATE ON signing_keys
    FOR EACH ROW EXECUTE FUNCTION check_key_transition();
CREATE CONSTRAINT TRIGGER always_covered AFTER INSERT OR UPDATE ON signing_keys
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION check_key_cover();
CREATE TRIGGER history_stays BEFORE DELETE OR TRUNCATE ON signing_keys
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();

-- Keys on the PKCS#11 token that no live signing key owns: drafts, noted before they are made,
-- and doomed ones, noted until they are destroyed. So a crash leaves no orphan.
CREATE TABLE loose_keys (
    handle   text PRIMARY KEY,
    doomed   boolean NOT NULL,
    noted_at timestamptz NOT NULL DEFAULT now()
);
