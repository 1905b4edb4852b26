-- +goose Up

-- People's keys. Whether one is revoked stands in revocations alone, which a restore brings up to date.
CREATE TABLE users (
    user_ref    text COLLATE "C" PRIMARY KEY,
    seq         bigint NOT NULL UNIQUE,           -- of the event that enrolled it
    id          text COLLATE "C" NOT NULL,        -- user_id in lower case; it recurs after a revocation
    user_id     text NOT NULL,
    thumbprint  text COLLATE "C" NOT NULL UNIQUE,
    public_key  bytea NOT NULL,                   -- DER
    enrolled_at timestamptz NOT NULL
);
CREATE INDEX users_id ON users (id);

CREATE INDEX revocations_user_ref ON revocations (user_ref) WHERE listed AND user_ref <> '';
