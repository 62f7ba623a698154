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
