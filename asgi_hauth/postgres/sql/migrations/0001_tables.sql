CREATE TABLE @schema@.installation (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    -- Names the workers' private channels and signs entries in a shared cache.
    secret uuid NOT NULL DEFAULT gen_random_uuid()
);
INSERT INTO @schema@.installation DEFAULT VALUES;

-- The union of every model installed since the last prune.
CREATE TABLE @schema@.entities (
    name text COLLATE "C" PRIMARY KEY,
    number integer GENERATED ALWAYS AS IDENTITY,
    relation regclass,
    key_column text,
    watched text[] NOT NULL DEFAULT '{}',
    parents jsonb NOT NULL DEFAULT '{}',
    actions text[] NOT NULL DEFAULT '{}'
);
INSERT INTO @schema@.entities (name) VALUES ('root');

-- One row for each existing object that has ever had a grant. Its unique index and the foreign
-- key from grants let a REPEATABLE READ delete notice a grant that its snapshot cannot see.
-- History points here, so it follows a changed key and stays behind when an id is reused.
CREATE TABLE @schema@.anchors (
    object text COLLATE "C" PRIMARY KEY,
    id bigint GENERATED ALWAYS AS IDENTITY,
    entity text COLLATE "C" NOT NULL REFERENCES @schema@.entities
);
INSERT INTO @schema@.anchors (object, entity) VALUES ('root', 'root');

CREATE TABLE @schema@.roles (
    name text COLLATE "C" PRIMARY KEY,
    actions text[] NOT NULL,
    fixed boolean NOT NULL,
    retired boolean NOT NULL DEFAULT false  -- fixed, and absent from the last model installed
);

-- A subject is 'user:<id>', 'group:<name>' or 'everyone'.
CREATE TABLE @schema@.grants (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    subject text COLLATE "C" NOT NULL,
    object text COLLATE "C" NOT NULL REFERENCES @schema@.anchors ON UPDATE CASCADE ON DELETE CASCADE,
    role text COLLATE "C" NOT NULL REFERENCES @schema@.roles,
    expires timestamptz,
    author text COLLATE "C",
    lineage text[] NOT NULL DEFAULT '{}',  -- the author, and the authors of what they relied on
    created timestamptz NOT NULL DEFAULT clock_timestamp(),
    UNIQUE (subject, object, role)
);
CREATE INDEX ON @schema@.grants (object);
CREATE INDEX ON @schema@.grants (author) WHERE author IS NOT NULL;

CREATE TABLE @schema@.memberships (
    member text COLLATE "C" NOT NULL,
    container text COLLATE "C" NOT NULL,
    PRIMARY KEY (member, container)
);
CREATE INDEX ON @schema@.memberships (container, member);

CREATE TABLE @schema@.history (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at timestamptz NOT NULL DEFAULT clock_timestamp(),
    actor text COLLATE "C",
    kind text NOT NULL,
    subject text COLLATE "C",
    role text COLLATE "C",
    object text COLLATE "C",
    anchor bigint,
    container text COLLATE "C",
    before jsonb,
    after jsonb
);
CREATE INDEX ON @schema@.history (subject);
CREATE INDEX ON @schema@.history (anchor);

-- Logged, so that a writer still knows whom to wait for after a crash.
CREATE TABLE @schema@.workers (
    id text PRIMARY KEY,
    lease float8 NOT NULL,
    beat bigint NOT NULL,
    acknowledged bigint NOT NULL
) WITH (fillfactor = 20);
CREATE SEQUENCE @schema@.barriers;

-- Recent transactions that moved or deleted objects. The newest tells a starting worker which
-- entries in a shared cache are too old. A row each, so that they never wait for one another.
CREATE TABLE @schema@.tree_changes (transaction_id xid8 PRIMARY KEY);


CREATE FUNCTION @schema@.on_old_snapshot() RETURNS boolean LANGUAGE sql STABLE
RETURN current_setting('transaction_isolation') IN ('repeatable read', 'serializable');

CREATE FUNCTION @schema@.terms(expires timestamptz, author text) RETURNS jsonb LANGUAGE sql STABLE
RETURN jsonb_build_object('expires', to_json(expires AT TIME ZONE 'UTC') #>> '{}' || '+00:00', 'author', author);
