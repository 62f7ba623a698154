-- Noticing DDL and restores. Workers compare `trigger_state` with each heartbeat. When it has changed they
-- start afresh, and cache again only if `faults`, `entity_keys` and `live_triggers` show nothing wrong.

-- What install() last left in the catalog: our 'functions', and each entity's 'triggers' and 'key'.
CREATE TABLE @schema@.seals (
    kind text COLLATE "C",
    name text COLLATE "C",
    seal jsonb NOT NULL,
    PRIMARY KEY (kind, name)
);

-- For a grant to the members of an object, whose subject is 'members:<object>': that object. The foreign key
-- lets a REPEATABLE READ delete notice such a grant, as that of `object` does.
ALTER TABLE @schema@.grants
    ADD owner text COLLATE "C" REFERENCES @schema@.anchors ON UPDATE CASCADE ON DELETE CASCADE;
CREATE INDEX ON @schema@.grants (owner) WHERE owner IS NOT NULL;

-- Found by name, as our queries find them. Later migrations may add columns after these.
CREATE VIEW @schema@.own_tables AS
SELECT name, to_regclass('@schema@.' || name)::oid AS relation, columns::text[]
FROM (VALUES
    ('installation', '{only_row,secret}'),
    ('entities', '{name,number,relation,key_column,watched,parents,actions}'),
    ('anchors', '{object,id,entity}'),
    ('roles', '{name,actions,fixed,retired}'),
    ('grants', '{id,subject,object,role,expires,author,lineage,created,owner}'),
    ('memberships', '{member,container}'),
    ('workers', '{id,lease,beat,acknowledged}'),
    ('tree_changes', '{transaction_id}')
) AS listed (name, columns);

-- Every table that an answer rests on, with the columns that are read.
CREATE VIEW @schema@.watched_tables AS
SELECT relation::oid, key_column || watched AS columns, false AS own FROM @schema@.entities WHERE name <> 'root'
UNION ALL
SELECT relation, columns, true FROM @schema@.own_tables;

-- Through pg_depend, since pg_proc has no index on the schema. Here and below, OFFSET 0 holds the planner
-- to index look-ups: its estimates for the catalog lead to plans that are quadratic in the entities.
CREATE VIEW @schema@.own_functions AS
SELECT p.* FROM pg_depend d, LATERAL (
    SELECT oid, xmin::text AS version, proname::text AS name, prosrc AS source,
           concat_ws(' ', prosecdef, proconfig) AS settings
    FROM pg_proc WHERE oid = d.objid OFFSET 0) p
WHERE d.refclassid = 'pg_namespace'::regclass AND d.refobjid = '@schema@'::regnamespace
  AND d.classid = 'pg_proc'::regclass;

-- A catalog row's xmin shows a change even after it was undone. That of an entity's pg_class row is left
-- out, since TRUNCATE changes it: the row type shows a rename, and the columns show a rewrite or a partition.
CREATE OR REPLACE VIEW @schema@.trigger_state AS
SELECT coalesce(sum(hashtextextended(fact, 0)), 0)::text AS state FROM (
    SELECT concat_ws(' ', w.relation::regclass, row_security_active(w.relation),
        (SELECT concat_ws(' ', oid, relpersistence, relrowsecurity, relforcerowsecurity, relacl,
                          relhassubclass, CASE WHEN w.own THEN xmin END,
                          (SELECT xmin FROM pg_type WHERE oid = reltype),
                          (SELECT xmin FROM pg_namespace WHERE oid = relnamespace),
                          CASE WHEN relhassubclass THEN EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid) END)
         FROM pg_class c WHERE oid = w.relation),
        ARRAY(SELECT concat_ws(' ', attname, attnum, xmin, CASE WHEN attgenerated <> '' THEN
                               (SELECT oid FROM pg_attrdef WHERE (adrelid, adnum) = (attrelid, attnum)) END,
                               -- Renaming an enum's label changes rows with no write. Built-in types have none.
                               CASE WHEN atttypid >= 16384 THEN ARRAY(
                                   SELECT oid || ' ' || xmin FROM pg_enum WHERE enumtypid = atttypid ORDER BY oid) END)
              FROM pg_attribute WHERE attrelid = w.relation AND attnum > 0 AND attname = ANY (w.columns)
              ORDER BY attnum),
        ARRAY(SELECT oid || ' ' || xmin FROM pg_trigger
              WHERE tgrelid = w.relation AND (w.own OR starts_with(tgname, '!@channel@')) ORDER BY tgname),
        ARRAY(SELECT indexrelid FROM pg_index
              WHERE indrelid = w.relation AND indisunique AND indisvalid AND indimmediate ORDER BY 1),
        w.own AND EXISTS (SELECT FROM pg_rewrite WHERE ev_class = w.relation),
        ARRAY(SELECT concat_ws(' ', oid, xmin, ARRAY(SELECT pg_has_role(nullif(r, 0), 'USAGE') FROM unnest(polroles) r))
              FROM pg_policy WHERE polrelid = w.relation ORDER BY polname))
    FROM (TABLE @schema@.watched_tables OFFSET 0) w
    UNION ALL
    SELECT oid || ' ' || version FROM @schema@.own_functions
    UNION ALL
    SELECT concat_ws(' ', name, number, relation::oid, key_column) FROM @schema@.entities
    UNION ALL
    -- A clone made with TEMPLATE is alike in all else, and this state signs entries in the shared cache.
    SELECT (SELECT oid FROM pg_database WHERE datname = current_database()) || ' ' || secret
    FROM @schema@.installation
) AS facts (fact);

-- A trigger's WHEN clause holds columns by number, so it stays with a column that is renamed.
CREATE FUNCTION @schema@.columns_in(clause text, relation oid) RETURNS text[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT (SELECT attname::text FROM pg_attribute WHERE attrelid = relation AND attnum = number[1]::smallint)
        FROM regexp_matches(clause, ':varattno ([0-9]+)', 'g') WITH ORDINALITY AS used (number, place) ORDER BY place);
END $$;

-- Each entity's triggers, and whether they still do what install() made them for.
CREATE VIEW @schema@.entity_triggers AS
SELECT e.name AS entity, t.*,
       strpos(t.source, format('announce_objects(%L', e.name)) > 0
       AND coalesce(t.seal = (SELECT s.seal ->> t.function FROM @schema@.seals s
                              WHERE s.kind = 'triggers' AND s.name = e.name), true)
       AND (NOT starts_with(t.function, 'moved') OR t.columns @> ARRAY(
           SELECT attname::text FROM pg_attribute
           WHERE attrelid = t.relation AND attname = ANY (e.key_column || e.watched))) AS intact
FROM @schema@.entities e, LATERAL (
    SELECT t.oid, tgrelid AS relation, tgname::text AS name, proname::text AS function, prosrc AS source,
           tgenabled IN ('O', 'A') AS fires, tgenabled = 'A' AS always,
           md5(concat_ws(' ', tgtype, tgattr, tgoldtable, prosecdef, proconfig, prosrc)) AS seal,
           @schema@.columns_in(tgqual::text, tgrelid) AS columns
    FROM pg_trigger t, LATERAL (SELECT * FROM pg_proc WHERE oid = tgfoid OFFSET 0) p
    WHERE tgrelid = e.relation AND pronamespace = '@schema@'::regnamespace AND tgname = '!@channel@_' || proname
      AND proname::text IN ('moved_' || e.number, 'deleted_' || e.number, 'truncated_' || e.number)
    OFFSET 0
) t;

-- Whether each key column still holds the ids that grants were made on.
CREATE VIEW @schema@.entity_keys AS
SELECT e.name AS entity, today AS seal, rewritten,
       coalesce(moved.columns[1] <> e.key_column, false)
       OR coalesce(sealed -> 'number' <> today -> 'number', false)
       OR coalesce(sealed ->> 'expression' <> today ->> 'expression', false)
       -- Only USING rewrites a column into the type that it had.
       OR (rewritten AND sealed -> 'type' = today -> 'type') AS replaced
FROM @schema@.entities e
CROSS JOIN LATERAL (SELECT oid, relfilenode FROM pg_class WHERE oid = e.relation OFFSET 0) c
CROSS JOIN LATERAL (SELECT xmin AS version, * FROM pg_attribute
                    WHERE attrelid = e.relation AND attname = e.key_column::name OFFSET 0) a
LEFT JOIN LATERAL (SELECT oid, columns FROM @schema@.entity_triggers
                   WHERE entity = e.name AND starts_with(function, 'moved') OFFSET 0) moved ON true
CROSS JOIN jsonb_build_object(
    -- The other numbers mean nothing in a database that was restored or upgraded, where this differs.
    'place', c.oid || ' ' || (SELECT xmin FROM pg_type WHERE oid = to_regtype('@schema@.seals')),
    'number', a.attnum, 'type', a.atttypid || ' ' || a.atttypmod, 'version', a.version::text,
    'file', c.relfilenode, 'trigger', moved.oid,
    'expression', (SELECT oid FROM pg_attrdef WHERE (adrelid, adnum) = (c.oid, a.attnum) AND a.attgenerated <> '')
) today
LEFT JOIN LATERAL (
    SELECT seal FROM @schema@.seals WHERE kind = 'key' AND name = e.name AND seal -> 'place' = today -> 'place'
    OFFSET 0
) AS s (sealed) ON true
CROSS JOIN coalesce(
    sealed -> 'version' <> today -> 'version' AND sealed -> 'file' <> today -> 'file'
    AND sealed -> 'trigger' <> today -> 'trigger', false) rewritten;

CREATE VIEW @schema@.own_triggers AS
SELECT ours AS table_name, name, tgtype,
       format('AFTER %s ON @schema@.%s REFERENCING %s TABLE AS changed EXECUTE FUNCTION @schema@.%2$s_changed()',
              event, ours, side) AS definition, ours || '_changed' AS function
FROM unnest(ARRAY['grants', 'memberships']) ours, (VALUES
    ('inserted', 4, 'INSERT', 'NEW'), ('updated_to', 16, 'UPDATE', 'NEW'),
    ('updated_from', 16, 'UPDATE', 'OLD'), ('deleted', 8, 'DELETE', 'OLD')) AS events (name, tgtype, event, side)
UNION ALL
SELECT ours, 'truncated', 32,
       format('AFTER TRUNCATE ON @schema@.%s EXECUTE FUNCTION @schema@.announce(''S:'')', ours), 'announce'
FROM unnest(ARRAY['grants', 'memberships']) ours
UNION ALL
SELECT 'roles', 'changed', 29,
       'AFTER INSERT OR UPDATE OR DELETE ON @schema@.roles FOR EACH ROW EXECUTE FUNCTION @schema@.announce(''r:'')',
       'announce';

-- What is wrong with our own objects. install() runs each repair, by step, and refuses where there is none.
CREATE VIEW @schema@.faults (step, kind, problem, repair, stops_caching) AS
SELECT 1, 'installation', format('@schema@.%s %s.', o.name, problem), NULL, true
FROM @schema@.own_tables o LEFT JOIN pg_class c ON c.oid = o.relation, LATERAL (VALUES
    (c.relkind IS DISTINCT FROM 'r', 'is missing, or is no plain table'),
    (c.relpersistence <> 'p', 'is unlogged, so a crash would empty it'),
    (c.relrowsecurity, 'has row-level security, which can hide its rows'),
    (EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid), 'has a rule, which can divert our writes'),
    (EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent)),
     'is part of a partitioned or inherited table, so its rows can change unseen'),
    (c.oid IS NOT NULL AND o.columns <> ARRAY(
        SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
        ORDER BY attnum LIMIT cardinality(o.columns)),
     format('must begin with the columns %s', array_to_string(o.columns, ', ')))
) AS checks (found, problem) WHERE found
UNION ALL
SELECT 2, 'triggers', format('Function @schema@.%s was replaced or dropped.', s.name), NULL, true
FROM @schema@.seals s
WHERE s.kind = 'functions'
  AND (s.name, s.seal #>> '{}') NOT IN (SELECT name, md5(settings || source) FROM @schema@.own_functions)
UNION ALL
SELECT 3, 'triggers', format('Trigger %I on %s belongs to no installed entity.', tgname, tgrelid::regclass),
       format('DROP TRIGGER %I ON %s;', tgname, tgrelid::regclass), true
FROM pg_trigger
WHERE tgfoid = ANY (ARRAY(SELECT oid FROM @schema@.own_functions WHERE name ~ '^(moved|deleted|truncated)_[0-9]+$'))
  AND oid <> ALL (ARRAY(SELECT oid FROM @schema@.entity_triggers))
UNION ALL
SELECT 4, 'triggers',
       format('Trigger %s on @schema@.%s is %s, so workers can miss a change and keep revoked access.',
              o.name, o.table_name,
              CASE WHEN t.oid IS NULL THEN 'missing or altered' ELSE 'disabled for some or all sessions' END),
       format('CREATE OR REPLACE TRIGGER %1$s %3$s; ALTER TABLE @schema@.%2$s ENABLE ALWAYS TRIGGER %1$s;',
              o.name, o.table_name, o.definition),
       t.tgenabled IS DISTINCT FROM 'O'
FROM @schema@.own_triggers o
LEFT JOIN pg_trigger t
    ON (t.tgrelid, t.tgname, t.tgtype) = (to_regclass('@schema@.' || o.table_name), o.name, o.tgtype)
   AND t.tgfoid = to_regproc('@schema@.' || o.function) AND t.tgqual IS NULL
WHERE t.tgenabled IS DISTINCT FROM 'A'
UNION ALL
SELECT step, 'installation', format('Constraint %s on @schema@.%s is missing or disabled.', name, ours),
       format('ALTER TABLE @schema@.%1$s DROP CONSTRAINT IF EXISTS %2$s, ADD CONSTRAINT %2$s %3$s;',
              ours, name, definition), true
FROM (VALUES
    (5, 'installation', 'pkey', 'PRIMARY KEY (only_row)'),
    (5, 'entities', 'pkey', 'PRIMARY KEY (name)'),
    (5, 'anchors', 'pkey', 'PRIMARY KEY (object)'),
    (5, 'roles', 'pkey', 'PRIMARY KEY (name)'),
    (5, 'grants', 'subject_object_role_key', 'UNIQUE (subject, object, role)'),
    (5, 'memberships', 'pkey', 'PRIMARY KEY (member, container)'),
    (5, 'workers', 'pkey', 'PRIMARY KEY (id)'),
    (5, 'tree_changes', 'pkey', 'PRIMARY KEY (transaction_id)'),
    -- Not validated: install() goes on to mend the rows.
    (6, 'anchors', 'entity_fkey', 'FOREIGN KEY (entity) REFERENCES @schema@.entities NOT VALID'),
    (6, 'grants', 'role_fkey', 'FOREIGN KEY (role) REFERENCES @schema@.roles NOT VALID'),
    (6, 'grants', 'object_fkey',
     'FOREIGN KEY (object) REFERENCES @schema@.anchors ON UPDATE CASCADE ON DELETE CASCADE NOT VALID'),
    (6, 'grants', 'owner_fkey',
     'FOREIGN KEY (owner) REFERENCES @schema@.anchors ON UPDATE CASCADE ON DELETE CASCADE NOT VALID')
) AS expected (step, ours, suffix, definition), concat(ours, '_', suffix) AS name
WHERE NOT EXISTS (
    SELECT FROM pg_constraint c
    WHERE conrelid = to_regclass('@schema@.' || ours) AND conname = name AND NOT condeferrable
      AND (contype <> 'f' OR confrelid IN (SELECT relation FROM @schema@.own_tables)
           AND 4 = (SELECT count(*) FROM pg_trigger WHERE tgconstraint = c.oid AND tgenabled IN ('O', 'A'))));

-- A starting worker reads those views through functions: their estimated cost would bring on the JIT,
-- which takes seconds. They run as their owner, as a view does.
CREATE FUNCTION @schema@.find_faults() RETURNS SETOF @schema@.faults
LANGUAGE plpgsql STABLE SECURITY DEFINER ROWS 1 SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN QUERY TABLE @schema@.faults;
END $$;

CREATE FUNCTION @schema@.find_replaced_keys() RETURNS SETOF text
LANGUAGE plpgsql STABLE SECURITY DEFINER ROWS 1 SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN QUERY SELECT entity FROM @schema@.entity_keys WHERE replaced;
END $$;

CREATE FUNCTION @schema@.find_live_triggers() RETURNS TABLE (entity text, always boolean)
LANGUAGE plpgsql STABLE SECURITY DEFINER ROWS 30 SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN QUERY SELECT t.entity, t.always FROM @schema@.entity_triggers t
    WHERE fires AND intact AND (SELECT relpersistence FROM pg_class WHERE oid = t.relation) = 'p'
      AND t.entity <> ALL (ARRAY(SELECT @schema@.find_replaced_keys()))
      AND NOT EXISTS (SELECT FROM @schema@.find_faults() WHERE stops_caching);
END $$;

GRANT EXECUTE ON FUNCTION @schema@.columns_in, @schema@.find_faults, @schema@.find_replaced_keys,
    @schema@.find_live_triggers TO PUBLIC;

-- Workers of every release cache only while each of their entities has three rows here.
CREATE OR REPLACE VIEW @schema@.live_triggers AS
SELECT entity COLLATE "C" AS entity, always FROM @schema@.find_live_triggers();

-- What a restore of data can leave out of step. Reading these scans our tables.
CREATE VIEW @schema@.lagging_sequences AS
SELECT sequence, used FROM (VALUES
    ('entities', 'number', (SELECT max(number) FROM @schema@.entities)),
    ('grants', 'id', (SELECT max(id) FROM @schema@.grants)),
    ('history', 'id', (SELECT max(id) FROM @schema@.history)),
    ('anchors', 'id', greatest((SELECT max(id) FROM @schema@.anchors), (SELECT max(anchor) FROM @schema@.history)))
) AS counted (ours, counter, used), pg_get_serial_sequence('@schema@.' || ours, counter) AS sequence
WHERE used > coalesce(pg_sequence_last_value(sequence::regclass), 0);

CREATE VIEW @schema@.unanchored_objects AS
SELECT object, split_part(object, ':', 1) AS entity FROM (
    SELECT object FROM @schema@.grants
    UNION ALL
    SELECT substr(subject, length('members:') + 1) FROM @schema@.grants WHERE subject > 'members:' AND subject < 'members;'
) g
WHERE NOT EXISTS (SELECT FROM @schema@.anchors WHERE object = g.object)
UNION
SELECT object, split_part(object, ':', 1) FROM @schema@.anchors
WHERE entity <> split_part(object, ':', 1) OR entity NOT IN (SELECT name FROM @schema@.entities);

CREATE VIEW @schema@.lost_roles AS
SELECT DISTINCT role FROM @schema@.grants g WHERE NOT EXISTS (SELECT FROM @schema@.roles WHERE name = g.role);

-- A role that could run `hauth doctor` before this migration still can.
DO $$
DECLARE
    reader text;
BEGIN
    FOR reader IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl)
        WHERE oid = '@schema@.live_triggers'::regclass AND privilege_type = 'SELECT'
    LOOP
        EXECUTE format('GRANT SELECT ON @schema@.entity_triggers, '
                       '@schema@.lagging_sequences, @schema@.unanchored_objects, @schema@.lost_roles TO %s', reader);
    END LOOP;
END $$;


CREATE FUNCTION @schema@.set_seal(seal_kind text, seal_name text, new_seal jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM @schema@.seals WHERE (kind, name, seal) = (seal_kind, seal_name, new_seal)) THEN
        DELETE FROM @schema@.seals WHERE (kind, name) = (seal_kind, seal_name);
        INSERT INTO @schema@.seals VALUES (seal_kind, seal_name, new_seal);
    END IF;
END $$;

CREATE FUNCTION @schema@.repair_schema() RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    fault record;
BEGIN
    FOR fault IN SELECT problem, repair FROM @schema@.find_faults() ORDER BY step LOOP
        IF fault.repair IS NULL THEN
            RAISE SQLSTATE 'HA001' USING MESSAGE = fault.problem || ' Undo that change, and install again.';
        END IF;
        BEGIN
            EXECUTE fault.repair;
        EXCEPTION WHEN integrity_constraint_violation OR syntax_error_or_access_rule_violation THEN
            RAISE SQLSTATE 'HA001' USING MESSAGE = format(
                '%s It cannot be repaired: %s. Correct that, and install again.', fault.problem, SQLERRM);
        END;
    END LOOP;
    PERFORM setval(sequence, used) FROM @schema@.lagging_sequences;
    INSERT INTO @schema@.installation SELECT WHERE NOT EXISTS (SELECT FROM @schema@.installation);
    INSERT INTO @schema@.entities (name) SELECT 'root'
    WHERE NOT EXISTS (SELECT FROM @schema@.entities WHERE name = 'root');
    INSERT INTO @schema@.anchors (object, entity) SELECT 'root', 'root'
    WHERE NOT EXISTS (SELECT FROM @schema@.anchors WHERE object = 'root');
    -- Another cluster's transactions.
    DELETE FROM @schema@.tree_changes WHERE transaction_id >= pg_snapshot_xmax(pg_current_snapshot())
        AND transaction_id IS DISTINCT FROM pg_current_xact_id_if_assigned();
END $$;

-- The long scans, done before install_entity locks any of the application's tables.
CREATE FUNCTION @schema@.sweep(entity_names text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    IF NOT EXISTS (TABLE @schema@.unanchored_objects) AND NOT EXISTS (TABLE @schema@.lost_roles) THEN
        PERFORM set_config('@channel@.in_step', 'yes', true);
    END IF;
    PERFORM @schema@.repair_anchors(name) FROM @schema@.entities;
    -- The other entities are swept when they get their triggers.
    PERFORM @schema@.drop_objects(name, @schema@.orphans(e)) FROM @schema@.entities e
    WHERE name = ANY (entity_names)
      AND name = ANY (ARRAY(SELECT entity FROM @schema@.live_triggers GROUP BY entity HAVING count(*) = 3))
      AND name = ANY (ARRAY(SELECT entity FROM @schema@.entity_keys WHERE NOT rewritten));
END $$;

-- A restore can bring grants without their anchors, and a delete would then leave them behind.
CREATE FUNCTION @schema@.repair_anchors(entity_name text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('@channel@.in_step', true) = 'yes' THEN
        RETURN;
    END IF;
    INSERT INTO @schema@.anchors (object, entity)
    SELECT object, entity FROM @schema@.unanchored_objects WHERE entity = entity_name
    ON CONFLICT (object) DO UPDATE SET entity = excluded.entity;
END $$;

-- Grants of an entity or a role that was not restored would pass to the next one of that name.
CREATE FUNCTION @schema@.repair_grants(prune boolean) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    lost text;
BEGIN
    IF current_setting('@channel@.in_step', true) = 'yes' THEN
        RETURN;
    END IF;
    lost := (SELECT string_agg(what, ', ' ORDER BY what) FROM (
        SELECT format('entity %L', entity) FROM @schema@.unanchored_objects
        UNION SELECT format('role %L', role) FROM @schema@.lost_roles) AS missing (what));
    IF lost IS NULL THEN
        RETURN;
    ELSIF NOT prune THEN
        RAISE SQLSTATE 'HA001' USING MESSAGE = format(
            'Stored grants name %s, which schema @schema@ lacks, as after a partial restore. '
            'Restore all of its tables, or install with prune=True (--prune) to drop those grants.', lost);
    END IF;
    WITH dropped AS (
        DELETE FROM @schema@.grants
        WHERE object IN (SELECT object FROM @schema@.unanchored_objects) OR role IN (TABLE @schema@.lost_roles)
           OR subject IN (SELECT 'members:' || object FROM @schema@.unanchored_objects)
        RETURNING *)
    INSERT INTO @schema@.history (kind, subject, role, object, anchor, before)
    SELECT 'revoke', subject, role, object, a.id, @schema@.terms(expires, author)
    FROM dropped LEFT JOIN @schema@.anchors a USING (object) ORDER BY dropped.id;
    DELETE FROM @schema@.anchors WHERE object IN (SELECT object FROM @schema@.unanchored_objects);
END $$;

-- Anchored objects whose rows went unseen. It goes by the key's index, so a large table costs little.
CREATE FUNCTION @schema@.orphans(e @schema@.entities) RETURNS text[] LANGUAGE plpgsql AS $$
DECLARE
    objects text[];
BEGIN
    -- Row security would make every row look deleted.
    IF row_security_active(e.relation) THEN
        RETURN '{}';
    END IF;
    EXECUTE format(
        'SELECT ARRAY(SELECT object FROM (SELECT object, substr(object, length($1) + 2) AS id'
        ' FROM @schema@.anchors WHERE entity = $1) a WHERE NOT EXISTS'
        ' (SELECT FROM %1$s t WHERE t.%2$I = %3$s AND t.%2$I::text COLLATE "C" = a.id))',
        e.relation, e.key_column,
        (SELECT CASE
            WHEN t.typcategory = 'N' THEN 'CASE WHEN a.id ~ ''^-?[0-9]{1,19}$'' THEN'
                ' least(greatest(a.id::numeric, -9223372036854775808), 9223372036854775807)::bigint END'
            WHEN 'uuid'::regtype IN (t.oid, t.typbasetype) THEN
                'CASE WHEN a.id ~ ''^[0-9a-f]{8}(-[0-9a-f]{4}){4}[0-9a-f]{8}$'' THEN a.id::uuid END'
            ELSE 'a.id COLLATE ' || attcollation::regcollation END
         FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = e.relation AND attname = e.key_column))
    INTO objects USING e.name;
    RETURN objects;
END $$;

-- A trigger's condition: one of the columns has changed. It names them in the order given.
CREATE FUNCTION @schema@.any_changed(relation regclass, columns text[]) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- By the output function, which a domain shares with its base type.
    RETURN (SELECT string_agg(format(CASE
        WHEN typoutput::text IN ('boolout', 'int2out', 'int4out', 'int8out', 'uuid_out', 'timestamptz_out')
            THEN 'OLD.%1$I IS DISTINCT FROM NEW.%1$I'
        WHEN typoutput::text IN ('textout', 'varcharout', 'enum_out')
            THEN 'OLD.%1$I::text COLLATE "C" IS DISTINCT FROM NEW.%1$I::text'
        -- A model compares any other type only with None, and it may have no equality.
        ELSE '(OLD.%1$I IS NULL) <> (NEW.%1$I IS NULL)' END, attname), ' OR ' ORDER BY place)
    FROM unnest(columns) WITH ORDINALITY AS listed (name, place)
    JOIN pg_attribute ON attrelid = relation AND attname = name JOIN pg_type t ON t.oid = atttypid);
END $$;

-- Also under session_replication_role = replica, which bulk loaders set, where we may ask for that.
CREATE FUNCTION @schema@.put_trigger(relation regclass, name text, definition text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('CREATE OR REPLACE TRIGGER %I %s', name, definition);
    IF @schema@.owns(relation) THEN
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', relation, name);
    END IF;
END $$;

CREATE FUNCTION @schema@.watch_entity(e @schema@.entities) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    changed text := @schema@.any_changed(e.relation, e.key_column || e.watched);
BEGIN
    -- add_triggers can compare only what has an equality, so it is given the key alone.
    e.watched := '{}';
    PERFORM @schema@.add_triggers(e);
    PERFORM @schema@.put_trigger(e.relation, '!@channel@_moved_' || e.number, format(
        'AFTER UPDATE ON %s FOR EACH ROW WHEN (%s) EXECUTE FUNCTION @schema@.moved_%s()', e.relation, changed, e.number));
END $$;

-- The first release leaves the last argument out.
DROP FUNCTION @schema@.install_entity;
CREATE FUNCTION @schema@.install_entity(
    entity_name text, new_relation regclass, new_key text, new_parents jsonb, new_actions text[],
    prune boolean, adopt boolean, new_columns text[] DEFAULT '{}'
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    was @schema@.entities;
    e @schema@.entities;
    elsewhere boolean;
    replaced boolean;
    rewritten boolean;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = new_relation AND attname = new_key) THEN
        RAISE SQLSTATE 'HA001' USING MESSAGE = format(
            'Entity %L: %s has no column %I. Correct key=.', entity_name, new_relation, new_key);
    END IF;
    INSERT INTO @schema@.entities (name, relation, key_column)
    SELECT entity_name, new_relation, new_key
    WHERE NOT EXISTS (SELECT FROM @schema@.entities WHERE name = entity_name);
    SELECT * INTO was FROM @schema@.entities WHERE name = entity_name;
    PERFORM @schema@.repair_anchors(entity_name);
    e := was;
    e.relation := new_relation;
    e.key_column := new_key;

    elsewhere := (was.relation, was.key_column) <> (new_relation, new_key);
    SELECT k.replaced, k.rewritten INTO replaced, rewritten FROM @schema@.entity_keys k WHERE entity = entity_name;
    IF rewritten AND NOT (elsewhere OR replaced) THEN
        -- A new type alone would have kept every id.
        replaced := cardinality(@schema@.orphans(e)) > 0;
    END IF;
    IF elsewhere OR replaced THEN
        IF NOT (adopt OR prune) AND (
            (elsewhere AND EXISTS (SELECT FROM pg_class WHERE oid = was.relation))
            OR EXISTS (SELECT FROM @schema@.grants JOIN @schema@.anchors USING (object) WHERE entity = entity_name)
            OR EXISTS (SELECT FROM @schema@.grants WHERE starts_with(subject, format('members:%s:', entity_name)))
        ) THEN
            RAISE SQLSTATE 'HA001' USING MESSAGE = format(
                CASE WHEN elsewhere
                THEN 'Entity %L was installed on another table or key column than %s.%I, or its table was '
                     'dropped and made again'
                ELSE 'Entity %L had its key column %s.%I replaced or rewritten' END
                || ', so its grants may name other rows now. '
                'Install with adopt=True (--adopt) to keep them, or prune=True (--prune) to drop them.',
                entity_name, new_relation, new_key);
        ELSIF NOT adopt THEN
            PERFORM @schema@.drop_all_objects(entity_name);
        END IF;
        PERFORM @schema@.remove_triggers(was);
    END IF;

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
          AND (attname = ANY (e.watched || new_columns) OR attname IN (SELECT value FROM jsonb_each_text(new_parents)))
        ORDER BY 1);
    IF e IS DISTINCT FROM was THEN
        UPDATE @schema@.entities
        SET (relation, key_column, watched, parents, actions)
          = (e.relation, e.key_column, e.watched, e.parents, e.actions)
        WHERE name = entity_name;
    END IF;

    -- Only when needed: this locks the application's table against writes.
    IF e.watched <> was.watched OR 3 > (
        SELECT count(*) FROM @schema@.entity_triggers
        WHERE entity = entity_name AND fires AND intact AND (always OR NOT @schema@.owns(new_relation))
    ) THEN
        PERFORM @schema@.watch_entity(e);
        PERFORM @schema@.drop_objects(entity_name, @schema@.orphans(e));
        IF NOT e.watched @> was.watched THEN
            PERFORM pg_notify('@channel@', 'i:');
        END IF;
    END IF;
    PERFORM @schema@.set_seal('triggers', entity_name, jsonb_object_agg(function, seal))
    FROM @schema@.entity_triggers WHERE entity = entity_name;
    PERFORM @schema@.set_seal('key', entity_name, seal) FROM @schema@.entity_keys WHERE entity = entity_name;
END $$;
