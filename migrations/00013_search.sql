-- What searches need of each agent's AID, in rows narrow enough to read a million at once.
-- They are copied in the background, by following the journal. So a registration pays nothing
-- for them, and what a replica of an older release writes is found too.
CREATE TABLE agent_labels (
    id           text COLLATE "C" PRIMARY KEY,
    name         text COLLATE "C" NOT NULL, -- in lower case
    capabilities text[] COLLATE "C" NOT NULL,
    workload     text COLLATE "C" NOT NULL
);
CREATE INDEX agent_labels_capabilities ON agent_labels USING gin (capabilities);
CREATE INDEX agent_labels_workload ON agent_labels (workload) WHERE workload <> '';

-- How many of the journal's events agent_labels has taken in.
CREATE TABLE labelled (
    one  boolean PRIMARY KEY DEFAULT true CHECK (one),
    size bigint NOT NULL DEFAULT 0
);
INSERT INTO labelled DEFAULT VALUES;

CREATE INDEX revocations_workloads ON revocations (id) WHERE right(id, 2) = '@*';
