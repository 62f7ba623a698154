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


-- A notification is a letter, a transaction id where the tree changed, a colon and a name:
-- o one object, e a whole entity, s one subject, S all subjects, r the roles, i the installation.

CREATE FUNCTION @schema@.announce_objects(entity text, counter text, objects text[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    mine xid8 := pg_current_xact_id();
    so_far text := coalesce(nullif(current_setting(counter, true), ''), '0');
    total integer;
BEGIN
    IF so_far = 'all' THEN
        RETURN;
    ELSIF so_far = '0' THEN
        INSERT INTO @schema@.tree_changes VALUES (mine) ON CONFLICT DO NOTHING;
        IF random() < 0.01 AND NOT @schema@.on_old_snapshot() THEN
            DELETE FROM @schema@.tree_changes WHERE transaction_id IN (
                SELECT transaction_id FROM @schema@.tree_changes
                WHERE transaction_id < mine FOR UPDATE SKIP LOCKED);
        END IF;
    END IF;
    total := so_far::integer + cardinality(objects);
    IF objects IS NULL OR total > 500 OR EXISTS (SELECT FROM unnest(objects) o WHERE octet_length(o) > 7000) THEN
        PERFORM pg_notify('@channel@', 'e' || mine || ':' || entity), set_config(counter, 'all', true);
    ELSE
        PERFORM pg_notify('@channel@', 'o' || mine || ':' || o) FROM unnest(objects) o WHERE o IS NOT NULL;
        PERFORM set_config(counter, total::text, true);
    END IF;
END $$;

CREATE FUNCTION @schema@.announce_subjects(subjects text[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF cardinality(subjects) > 500 THEN
        PERFORM pg_notify('@channel@', 'S:');
    ELSE
        PERFORM pg_notify('@channel@', 's:' || subject) FROM unnest(subjects) subject;
    END IF;
END $$;

-- Triggers on our own tables, so that a repair made in plain SQL reaches the workers too.
CREATE FUNCTION @schema@.grants_changed() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM @schema@.announce_subjects(ARRAY(SELECT DISTINCT subject FROM changed LIMIT 501));
    RETURN NULL;
END $$;

CREATE FUNCTION @schema@.memberships_changed() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM @schema@.announce_subjects(ARRAY(SELECT DISTINCT member FROM changed LIMIT 501));
    RETURN NULL;
END $$;

CREATE FUNCTION @schema@.announce() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('@channel@', TG_ARGV[0]);
    RETURN NULL;
END $$;

DO $$
DECLARE
    ours text;
BEGIN
    FOREACH ours IN ARRAY ARRAY['grants', 'memberships'] LOOP
        EXECUTE format($ddl$
            CREATE TRIGGER inserted AFTER INSERT ON @schema@.%1$s REFERENCING NEW TABLE AS changed
                EXECUTE FUNCTION @schema@.%1$s_changed();
            CREATE TRIGGER updated_to AFTER UPDATE ON @schema@.%1$s REFERENCING NEW TABLE AS changed
                EXECUTE FUNCTION @schema@.%1$s_changed();
            CREATE TRIGGER updated_from AFTER UPDATE ON @schema@.%1$s REFERENCING OLD TABLE AS changed
                EXECUTE FUNCTION @schema@.%1$s_changed();
            CREATE TRIGGER deleted AFTER DELETE ON @schema@.%1$s REFERENCING OLD TABLE AS changed
                EXECUTE FUNCTION @schema@.%1$s_changed();
            CREATE TRIGGER truncated AFTER TRUNCATE ON @schema@.%1$s
                EXECUTE FUNCTION @schema@.announce('S:');
            -- A delete under session_replication_role = replica drops grants, and must say so.
            ALTER TABLE @schema@.%1$s ENABLE ALWAYS TRIGGER inserted, ENABLE ALWAYS TRIGGER updated_to,
                ENABLE ALWAYS TRIGGER updated_from, ENABLE ALWAYS TRIGGER deleted, ENABLE ALWAYS TRIGGER truncated;
        $ddl$, ours);
    END LOOP;
END $$;

CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON @schema@.roles
    FOR EACH ROW EXECUTE FUNCTION @schema@.announce('r:');
ALTER TABLE @schema@.roles ENABLE ALWAYS TRIGGER changed;

-- Changes whenever one of our triggers is dropped, made again, disabled or enabled, or its table is
-- renamed: after any of these, something may have happened that no worker heard of.
CREATE VIEW @schema@.trigger_state AS
SELECT coalesce(bit_xor(hashtextextended(tgrelid::regclass || ' ' || oid || ' ' || xmin, 0)), 0)::text AS state
FROM pg_trigger,
     CAST(ARRAY['@schema@.grants'::regclass, '@schema@.memberships'::regclass, '@schema@.roles'::regclass] AS oid[]) own
WHERE tgrelid = ANY (ARRAY(SELECT relation::oid FROM @schema@.entities) || own)
  AND NOT tgisinternal AND (tgname LIKE '!@channel@%' OR tgrelid = ANY (own));


-- Only a foreign key notices a grant that is newer than the snapshot, so it must not be switched off.
CREATE FUNCTION @schema@.require_foreign_keys(entity_name text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('session_replication_role') = 'replica' THEN
        RAISE feature_not_supported USING MESSAGE = format(
            'Grants on a %s cannot follow its row under session_replication_role = replica at this '
            'isolation level. Use READ COMMITTED.', entity_name);
    END IF;
END $$;

-- Whether any of the objects has an anchor. On an old snapshot, raises a serialization failure if one
-- got its first grant since.
CREATE FUNCTION @schema@.any_anchored(entity_name text, objects text[]) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    unanchored bigint;
BEGIN
    IF NOT @schema@.on_old_snapshot() THEN
        RETURN EXISTS (SELECT FROM @schema@.anchors WHERE object = ANY (objects));
    END IF;
    -- An insert, undone, and not a read: that would make unrelated SERIALIZABLE deletes abort each other.
    objects := ARRAY(SELECT o FROM unnest(objects) o WHERE octet_length(o) <= 1100);
    BEGIN
        INSERT INTO @schema@.anchors (object, entity) SELECT unnest(objects), entity_name ON CONFLICT DO NOTHING;
        GET DIAGNOSTICS unanchored = ROW_COUNT;
        RAISE SQLSTATE 'HA000';
    EXCEPTION WHEN SQLSTATE 'HA000' THEN NULL;
    END;
    IF unanchored < cardinality(objects) THEN
        PERFORM @schema@.require_foreign_keys(entity_name);
    END IF;
    RETURN unanchored < cardinality(objects);
END $$;

CREATE FUNCTION @schema@.drop_objects(entity_name text, objects text[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF @schema@.any_anchored(entity_name, objects) THEN
        WITH dropped AS (DELETE FROM @schema@.grants WHERE object = ANY (objects) RETURNING *)
        INSERT INTO @schema@.history (kind, subject, role, object, anchor, before)
        SELECT 'drop', subject, role, object, (SELECT id FROM @schema@.anchors WHERE object = dropped.object),
               @schema@.terms(expires, author)
        FROM dropped ORDER BY id;
        DELETE FROM @schema@.anchors WHERE object = ANY (objects);
    END IF;
END $$;

CREATE FUNCTION @schema@.drop_all_objects(entity_name text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM @schema@.drop_objects(
        entity_name, ARRAY(SELECT object FROM @schema@.anchors WHERE entity = entity_name));
    IF @schema@.on_old_snapshot() THEN
        PERFORM @schema@.require_foreign_keys(entity_name);
        -- The delete is undone. Its foreign key's check sees anchors newer than the snapshot.
        BEGIN
            DELETE FROM @schema@.entities WHERE name = entity_name;
            RAISE SQLSTATE 'HA000';
        EXCEPTION
            WHEN SQLSTATE 'HA000' THEN NULL;
            WHEN foreign_key_violation THEN
                RAISE serialization_failure USING MESSAGE = format(
                    'could not serialize access: a grant on a %s was made concurrently', entity_name);
        END;
    END IF;
END $$;

CREATE FUNCTION @schema@.rekey_object(entity_name text, old_object text, new_object text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    e @schema@.entities;
    arrived boolean;
    moved bigint;
BEGIN
    -- Whatever is still stored under the new key belonged to another row.
    PERFORM @schema@.drop_objects(entity_name, ARRAY[new_object]);
    IF NOT @schema@.any_anchored(entity_name, ARRAY[old_object]) THEN
        RETURN;
    END IF;
    SELECT * INTO e FROM @schema@.entities WHERE name = entity_name;
    -- A trigger on an earlier row of this statement may have deleted this one, or changed its key again.
    EXECUTE format('SELECT EXISTS (SELECT FROM %s WHERE %I = $1::%s)', e.relation, e.key_column, (
        SELECT atttypid::regtype FROM pg_attribute WHERE attrelid = e.relation AND attname = e.key_column))
    INTO arrived USING substr(new_object, length(entity_name) + 2);
    IF new_object IS NULL OR octet_length(new_object) > octet_length(entity_name) + 1025
        OR NOT (arrived OR row_security_active(e.relation))
    THEN
        PERFORM @schema@.drop_objects(entity_name, ARRAY[old_object]);
        RETURN;
    END IF;
    UPDATE @schema@.anchors SET object = new_object WHERE object = old_object RETURNING id INTO moved;
    -- The foreign key has done this, unless session_replication_role switched it off.
    UPDATE @schema@.grants SET object = new_object WHERE object = old_object;
    INSERT INTO @schema@.history (kind, subject, role, object, anchor, before, after)
    SELECT 'rekey', subject, role, object, moved,
           jsonb_build_object('object', old_object), jsonb_build_object('object', new_object)
    FROM @schema@.grants WHERE object = new_object ORDER BY id;
END $$;


-- The triggers that an entity should have on its table and that are there, enabled.
CREATE VIEW @schema@.live_triggers AS
SELECT e.name AS entity, t.tgenabled = 'A' AS always
FROM @schema@.entities e
JOIN pg_trigger t ON t.tgrelid = e.relation AND t.tgenabled IN ('O', 'A')
JOIN pg_proc p ON p.oid = t.tgfoid AND p.pronamespace = '@schema@'::regnamespace
WHERE p.proname IN ('moved_' || e.number, 'deleted_' || e.number, 'truncated_' || e.number);

CREATE FUNCTION @schema@.owns(relation regclass) RETURNS boolean LANGUAGE sql STABLE
RETURN (SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = relation);

CREATE FUNCTION @schema@.add_triggers(e @schema@.entities) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    counter text := '@channel@.changed_' || e.number;
    prefix text := e.name || ':';
    event record;
BEGIN
    FOR event IN VALUES (
        'moved',
        -- Not UPDATE OF, which misses a column changed by a BEFORE trigger.
        format('UPDATE ON %s FOR EACH ROW WHEN (%s)', e.relation, (
            SELECT string_agg(format('OLD.%1$I IS DISTINCT FROM NEW.%1$I', c), ' OR ')
            FROM unnest(e.key_column || e.watched) c)),
        format($body$
            BEGIN
                IF OLD.%4$I IS DISTINCT FROM NEW.%4$I THEN
                    PERFORM @schema@.rekey_object(
                        %1$L, %3$L || OLD.%4$I::text COLLATE "C", %3$L || NEW.%4$I::text COLLATE "C");
                END IF;
                IF current_setting(%2$L, true) IS DISTINCT FROM 'all' THEN
                    PERFORM @schema@.announce_objects(%1$L, %2$L, ARRAY[%3$L || OLD.%4$I::text COLLATE "C"]);
                END IF;
                RETURN NULL;
            END $body$, e.name, counter, prefix, e.key_column)
    ), (
        'deleted',
        format('DELETE ON %s REFERENCING OLD TABLE AS gone', e.relation),
        format($body$
            DECLARE
                objects text[] := ARRAY(SELECT %3$L || gone.%4$I::text FROM gone LIMIT 501);
            BEGIN
                IF cardinality(objects) = 0 THEN
                    RETURN NULL;
                END IF;
                PERFORM @schema@.announce_objects(%1$L, %2$L, objects);
                IF cardinality(objects) > 500 AND @schema@.on_old_snapshot() THEN
                    objects := ARRAY(SELECT %3$L || gone.%4$I::text FROM gone);
                ELSIF cardinality(objects) > 500 THEN
                    -- Planned afresh: the best join depends on how many rows went.
                    EXECUTE %5$L INTO objects;
                END IF;
                PERFORM @schema@.drop_objects(%1$L, objects);
                RETURN NULL;
            END $body$, e.name, counter, prefix, e.key_column, format(
                'SELECT ARRAY(SELECT a.object FROM gone JOIN @schema@.anchors a'
                ' ON a.object = (%L || gone.%I::text) COLLATE "C" WHERE a.entity = %L)',
                prefix, e.key_column, e.name))
    ), (
        'truncated',
        format('TRUNCATE ON %s', e.relation),
        format($body$
            BEGIN
                PERFORM @schema@.announce_objects(%1$L, %2$L, NULL);
                PERFORM @schema@.drop_all_objects(%1$L);
                RETURN NULL;
            END $body$, e.name, counter)
    ) LOOP
        -- Runs as its owner, for roles with no rights here; nobody else may attach it to a table.
        -- Triggers fire in the order of their names, and '!' puts ours before any that could
        -- change the row again.
        EXECUTE format($ddl$
            CREATE OR REPLACE FUNCTION @schema@.%1$s() RETURNS trigger LANGUAGE plpgsql
                SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS %3$L;
            REVOKE ALL ON FUNCTION @schema@.%1$s() FROM PUBLIC;
            CREATE OR REPLACE TRIGGER "!@channel@_%1$s" AFTER %2$s EXECUTE FUNCTION @schema@.%1$s();
        $ddl$, event.column1 || '_' || e.number, event.column2, event.column3);
        IF @schema@.owns(e.relation) THEN
            -- Also under session_replication_role = replica, which bulk loaders set.
            EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER "!@channel@_%s_%s"',
                           e.relation, event.column1, e.number);
        END IF;
    END LOOP;
    PERFORM @schema@.announce_objects(e.name, counter, NULL);
END $$;

CREATE FUNCTION @schema@.remove_triggers(e @schema@.entities) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('DROP FUNCTION IF EXISTS @schema@.moved_%1$s, @schema@.deleted_%1$s, '
                   '@schema@.truncated_%1$s CASCADE', e.number);
    PERFORM pg_notify('@channel@', 'i:');
END $$;

CREATE FUNCTION @schema@.install_entity(
    entity_name text, new_relation regclass, new_key text, new_parents jsonb, new_actions text[],
    prune boolean, adopt boolean
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    was @schema@.entities;
    e @schema@.entities;
    orphans text[];
BEGIN
    INSERT INTO @schema@.entities (name, relation, key_column)
    SELECT entity_name, new_relation, new_key
    WHERE NOT EXISTS (SELECT FROM @schema@.entities WHERE name = entity_name);
    SELECT * INTO was FROM @schema@.entities WHERE name = entity_name;

    IF (was.relation, was.key_column) <> (new_relation, new_key) THEN
        IF NOT (adopt OR prune) AND (
            EXISTS (SELECT FROM pg_class WHERE oid = was.relation)
            OR EXISTS (SELECT FROM @schema@.grants JOIN @schema@.anchors USING (object) WHERE entity = entity_name)
        ) THEN
            RAISE SQLSTATE 'HA001' USING MESSAGE = format(
                'Entity %L was installed on another table or key column than %s.%I, or its table was '
                'dropped and made again, so its grants may name other rows now. '
                'Install with adopt=True (--adopt) to keep them, or prune=True (--prune) to drop them.',
                entity_name, new_relation, new_key);
        ELSIF NOT adopt THEN
            PERFORM @schema@.drop_all_objects(entity_name);
        END IF;
        PERFORM @schema@.remove_triggers(was);
    END IF;

    e := was;
    e.relation := new_relation;
    e.key_column := new_key;
    IF prune THEN
        e.parents := '{}';
        e.watched := '{}';
        e.actions := '{}';
    END IF;
    e.parents := e.parents || new_parents;
    e.actions := ARRAY(SELECT DISTINCT unnest(e.actions || new_actions) ORDER BY 1);
    e.watched := ARRAY(
        SELECT attname::text FROM pg_attribute
        WHERE attrelid = new_relation AND NOT attisdropped
          AND (attname = ANY (e.watched) OR attname IN (SELECT value FROM jsonb_each_text(new_parents)))
        ORDER BY 1);
    IF e IS DISTINCT FROM was THEN
        UPDATE @schema@.entities
        SET (relation, key_column, watched, parents, actions)
          = (e.relation, e.key_column, e.watched, e.parents, e.actions)
        WHERE name = entity_name;
    END IF;

    -- Only when needed: this locks the application's table against writes.
    IF e.watched <> was.watched OR 3 > (
        SELECT count(*) FROM @schema@.live_triggers
        WHERE entity = entity_name AND (always OR NOT @schema@.owns(new_relation))
    ) THEN
        PERFORM @schema@.add_triggers(e);
        IF NOT e.watched @> was.watched THEN
            PERFORM pg_notify('@channel@', 'i:');
        END IF;
        -- Rows deleted while no trigger was watching. Row security would make every row look deleted.
        IF NOT row_security_active(new_relation) THEN
            EXECUTE format(
                'SELECT ARRAY(SELECT object FROM @schema@.anchors a WHERE entity = $1 AND NOT EXISTS'
                ' (SELECT FROM %s t WHERE ($1 || '':'' || t.%I::text) COLLATE "C" = a.object))',
                new_relation, new_key)
            INTO orphans USING entity_name;
            PERFORM @schema@.drop_objects(entity_name, orphans);
        END IF;
    END IF;
END $$;

CREATE FUNCTION @schema@.install_role(role_name text, new_actions text[], adopt boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    was @schema@.roles;
    holders bigint;
BEGIN
    SELECT * INTO was FROM @schema@.roles WHERE name = role_name;
    IF was.fixed AND NOT was.retired AND was.actions = new_actions THEN
        RETURN;
    END IF;
    SELECT * INTO was FROM @schema@.roles WHERE name = role_name FOR UPDATE;
    holders := (SELECT count(*) FROM @schema@.grants WHERE role = role_name);
    IF holders > 0 AND NOT adopt AND (NOT was.fixed OR (was.retired AND was.actions <> new_actions)) THEN
        RAISE SQLSTATE 'HA001' USING MESSAGE = format(
            'The model fixes role %L, but %s of that name still has %s grant(s). Rename the role, '
            'or install with adopt=True (--adopt) to give those grants its new meaning.', role_name,
            CASE WHEN was.fixed THEN 'an earlier fixed role' ELSE 'a run-time role' END, holders);
    ELSIF holders > 0 AND was.retired THEN
        RAISE WARNING 'Fixed role % is back in the model, and its % grant(s) count again.',
            quote_literal(role_name), holders;
    END IF;
    INSERT INTO @schema@.roles (name, actions, fixed) VALUES (role_name, new_actions, true)
    ON CONFLICT (name) DO UPDATE SET actions = new_actions, fixed = true, retired = false;
    IF (was.actions, was.fixed) IS DISTINCT FROM (new_actions, true) THEN
        INSERT INTO @schema@.history (kind, role, before, after) VALUES (
            'set_role', role_name,
            CASE WHEN was.name IS NOT NULL THEN jsonb_build_object('actions', was.actions) END,
            jsonb_build_object('actions', new_actions));
    END IF;
END $$;

-- Deals with what is installed but not in the model. It may belong to a newer model, mid-deploy.
CREATE FUNCTION @schema@.install_leftovers(entity_names text[], role_names text[], prune boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    e @schema@.entities;
    r @schema@.roles;
BEGIN
    FOR e IN SELECT * FROM @schema@.entities WHERE prune AND name <> ALL (entity_names || 'root'::text) LOOP
        PERFORM @schema@.drop_all_objects(e.name);
        PERFORM @schema@.remove_triggers(e);
        DELETE FROM @schema@.entities WHERE name = e.name;
    END LOOP;
    FOR r IN SELECT * FROM @schema@.roles WHERE fixed AND name <> ALL (role_names) FOR UPDATE LOOP
        IF prune THEN
            WITH dropped AS (DELETE FROM @schema@.grants WHERE role = r.name RETURNING *)
            INSERT INTO @schema@.history (kind, subject, role, object, anchor, before)
            SELECT 'revoke', subject, role, object, a.id, @schema@.terms(expires, author)
            FROM dropped JOIN @schema@.anchors a USING (object) ORDER BY dropped.id;
            DELETE FROM @schema@.roles WHERE name = r.name;
            INSERT INTO @schema@.history (kind, role, before)
            VALUES ('delete_role', r.name, jsonb_build_object('actions', r.actions));
        ELSE
            UPDATE @schema@.roles SET retired = true WHERE name = r.name AND NOT retired;
            RAISE WARNING 'Fixed role % is installed, with % grant(s), but is not in this model, where it gives '
                'nothing. If it is gone for good, install with prune=True (--prune).',
                quote_literal(r.name), (SELECT count(*) FROM @schema@.grants WHERE role = r.name);
        END IF;
    END LOOP;
END $$;
